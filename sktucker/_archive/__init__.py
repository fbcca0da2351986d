"""The .npz file of saved models and compressed arrays: its header, arrays and labels."""
