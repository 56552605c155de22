name: napari-pystachio
display_name: PySTACHIO
