import errno
import os

import pytest

from fx_l2rom.reduced.atomic import atomic_write


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_a_fault_leaves_the_old_file_and_no_litter(tmp_path, fault):
    path = tmp_path / "result"
    path.write_text("old")
    with pytest.raises(type(fault)), atomic_write(path) as stream:
        stream.write(b"new")
        raise fault
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["result"]


def test_links_and_permissions_are_kept(tmp_path):
    path, link = tmp_path / "result", tmp_path / "link"
    path.touch(0o600)
    link.symlink_to(path)
    with atomic_write(link) as stream:
        stream.write(b"new")
    assert link.is_symlink() and path.read_text() == "new" and path.stat().st_mode & 0o777 == 0o600


def test_errors_name_the_destination(tmp_path):
    with (
        pytest.raises(FileNotFoundError, match="absent/file"),
        atomic_write(tmp_path / "absent/file"),
    ):
        pass
    with pytest.raises(OSError, match="not a regular file"), atomic_write(tmp_path):
        pass
