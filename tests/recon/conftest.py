import pytest

from support.gpu import has_real_gpu, install_stand_in


@pytest.fixture
def gpu(monkeypatch, record_property):
    """The name of a real GPU if there is one, and else that of a stand-in."""
    record_property("gpu", "a real GPU" if has_real_gpu() else "the stand-in, and NOT on a GPU")
    if not has_real_gpu():
        install_stand_in(monkeypatch)
    return "cuda"


@pytest.fixture(params=["cpu", "cuda"])
def backend(request):
    """The name of each back end."""
    return request.getfixturevalue("gpu") if request.param == "cuda" else "cpu"
