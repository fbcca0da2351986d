"""The scikit-learn interface: parameters, validation and attributes."""
