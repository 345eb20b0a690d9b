import pytest
from matplotlib.figure import Figure
from PIL import Image


@pytest.fixture(autouse=True)
def blank_pictures(monkeypatch):
    """Rendering would take most of these tests' time. The runs that several tests share draw real pictures."""
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: Image.new("L", (1, 1)).save(path, "PNG"))
