import warnings

import pytest

from hdclust_gpu import read_matrix


@pytest.fixture
def write(tmp_path):
    """A function that saves text or bytes and returns the path."""

    def save(content, name="table.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def read_text(write):
    """A function from a file's contents to its dataset."""
    return lambda content, name="table.csv", **options: read_matrix(write(content, name), **options)


@pytest.fixture(scope="session")
def sample_files(tmp_path_factory):
    """A folder with a file of each format."""
    from tests.io.samples import WRITERS

    folder = tmp_path_factory.mktemp("formats")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, save in WRITERS.items():
            save(folder / name)
    return folder
