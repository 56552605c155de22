"""The napari plugin. napari reaches it through napari.yaml; nothing here is public."""
