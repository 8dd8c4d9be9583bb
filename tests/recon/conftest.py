import pytest

from support.gpu import has_real_gpu, install_stand_in


@pytest.fixture
def gpu(monkeypatch):
    """The name of a real GPU if there is one, and else that of a stand-in."""
    if not has_real_gpu():
        install_stand_in(monkeypatch)
    return "cuda"


@pytest.fixture(params=["cpu", "cuda"])
def backend(request):
    """The name of each back end."""
    return request.getfixturevalue("gpu") if request.param == "cuda" else "cpu"
