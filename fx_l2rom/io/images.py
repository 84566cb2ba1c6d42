"""Grey images and TIFF stacks. The top row of a picture is the highest y."""

from __future__ import annotations

import re
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.io.limits import check_bytes, check_size
from fx_l2rom.io.stored import Lazy, Stored, without
from fx_l2rom.io.text import parsing

_TIFF = rb"II[*+]\0|MM\0[*+]"
IMAGES = re.compile(
    _TIFF + rb"|\x89PNG|\xff\xd8\xff|GIF8[79]a|BM.{4}\0{4}|P[1-6]\s+[#\d]", re.DOTALL
)
_NODATA, _ORIENTATION = 42113, 274  # tags of TIFF
_MISSING = "transparent or NODATA"


def read_image(path: Path, files: ExitStack) -> Stored:
    """The grey levels as they are stored; of several pages, one layer for each."""
    with path.open("rb") as stream:
        is_tiff = re.match(_TIFF, stream.read(4))
    try:
        # tifffile knows more number types, and Pillow more kinds of compression.
        with suppress(ImportError):
            if is_tiff and (found := _by_tifffile(path, files)):
                return Stored(found, missing=_MISSING)
        return Stored(_by_pillow(path, files), missing=_MISSING)
    except ImportError:
        raise ValueError(
            "an image needs Pillow and tifffile: pip install 'fx_l2rom[images]'"
        ) from None


def _by_tifffile(path: Path, files: ExitStack) -> Lazy | None:
    import tifffile

    with parsing("TIFF"):
        file = files.enter_context(tifffile.TiffFile(path))
        series, first = file.series[0], file.pages[0]
        is_plain = first.tags.valueof(_ORIENTATION, 1) == 1 and first.photometric in (1, 2)
        marks = [float(first.tags.valueof(_NODATA))] if _NODATA in first.tags else []
        pages: Any = list(file.pages) if len(file.series) > 1 else series.pages
        if len({page.shape for page in pages if len(file.series) > 1}) > 1:
            pages = series.pages  # The others are thumbnails.
    if not is_plain or first.compression not in (1, 8, 32946) or (first.predictor or 1) > 2:
        return None
    # tifffile stores any array whose last axis is three or four long as colours.
    colours = series.axes.endswith("S") and not (
        series.kind == "shaped" and series.dtype.kind == "f"
    )
    is_paged = len(pages) > 1 and len(first.shape) == 2 + colours
    stored = (len(pages), *first.shape) if is_paged else tuple(series.shape)
    check_bytes(8 * int(np.prod(first.chunks, dtype=object)), "a tile of the image")

    def read(index: int | slice) -> NDArray[Any]:
        is_one_page = is_paged and not isinstance(index, slice)
        check_size(stored[is_one_page:], "the image")
        with parsing("TIFF"):
            if is_one_page:
                values = pages[index].asarray()
            elif is_paged:
                values = np.array([page.asarray() for page in pages])
            else:
                values = series.asarray()[index]
        return without(_grey(values) if colours else values, *marks)[..., ::-1, :]

    return Lazy(stored[: len(stored) - colours], read)


def _by_pillow(path: Path, files: ExitStack) -> Lazy:
    from PIL import Image, ImageOps

    kind = "image (a TIFF may need pip install 'fx_l2rom[images]')"
    with parsing(kind):
        image = files.enter_context(Image.open(path))
        count = getattr(image, "n_frames", 1)
        is_turned = image.format == "JPEG" and image.getexif().get(_ORIENTATION, 1) > 4
        tags = getattr(image, "tag_v2", {})
        marks = [float(tags[_NODATA])] if _NODATA in tags else []
    shape = image.size if is_turned else image.size[::-1]

    def page(number: int) -> NDArray[Any]:
        with parsing(kind):
            image.seek(number)
            check_size(image.size, "the image")
            own = ImageOps.exif_transpose(image)
            is_colour = own.mode not in ("1", "L", "F") and not own.mode.startswith("I")
            values = np.asarray(own.convert("RGBA") if is_colour else own)
        if values.shape[:2] != shape:
            raise ValueError("the pages of the image differ in size")
        return without(_grey(values) if is_colour else values, *marks)[::-1]

    def read(index: int | slice) -> NDArray[Any]:
        if not isinstance(index, slice):
            return page(index)
        return np.array([page(k) for k in range(count)]) if count > 1 else page(0)

    return Lazy((count, *shape) if count > 1 else shape, read)


def _grey(pixels: NDArray[Any]) -> NDArray[Any]:
    """Take the last axis as grey or as red, green and blue, and then perhaps opacity."""
    has_alpha = pixels.shape[-1] in (2, 4)
    colours = pixels[..., : pixels.shape[-1] - has_alpha]
    seen = pixels[..., -1] != 0 if has_alpha else np.True_
    if ((colours != colours[..., :1]).any(axis=-1) & seen).any():
        raise ValueError(
            "this is a colour image, and a colour is no number; save its values as grey"
        )
    return np.where(seen, colours[..., 0], np.nan)
