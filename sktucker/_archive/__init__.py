"""The .npz file that saved models and compressed arrays share: its header, arrays and labels."""
