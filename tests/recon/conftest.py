import pytest


@pytest.fixture(params=["cpu"])
def backend(request):
    """The name of each back end."""
    return request.param
