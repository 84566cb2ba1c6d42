import pytest

from fx_l2rom.io.arrays import read_array


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("arrays")


@pytest.fixture(scope="module")
def read(folder):
    """Reads the array in some text or bytes, from a file whose name tells nothing."""

    def read(content, **options):
        (folder / "kappa").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_array(folder / "kappa", **options)

    return read
