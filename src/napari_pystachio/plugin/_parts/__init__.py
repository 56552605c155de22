"""The controls that the widgets are built from."""
