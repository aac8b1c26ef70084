from PIL import Image


def test_watch(hetcast, tmp_path):
    hetcast("watch", "small", "--policy", "randomized", "--slots", 5)
    with Image.open(tmp_path / "hetcast.gif") as gif:
        assert gif.n_frames == 5
