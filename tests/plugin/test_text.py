import pytest

from napari_pystachio.plugin._text import with_labels


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("Set pixel_size and I_single.", "Set “Pixel size” and “Isingle”."),
        ("or set end_frame=412 to", "or set “End frame” = 412 to"),
        ("pixel_size.tif and /data/frame_time/a", "pixel_size.tif and /data/frame_time/a"),
        ("spot_intensity is too low", "spot_intensity is too low"),
    ],
)
def test_keys_go_by_their_labels(text, shown):
    assert with_labels(text) == shown
