"""Finding image files, and reading them as pixels."""

import os
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from decentorch.data.preprocessing import ImageFormat
from decentorch.errors import UsageError

_FORMATS = "AVIF", "BMP", "GIF", "HEIF", "JPEG", "JPEG2000", "PNG", "PPM", "TGA", "TIFF", "WEBP"
_LITTER = ".", "__MACOSX", "Thumbs.db", "desktop.ini"


def is_visible(name: str) -> bool:
    """Return False for hidden and system files, such as .ipynb_checkpoints and ._a.jpg."""
    return not name.startswith(_LITTER)


def find_images(folder: Path) -> tuple[list[Path], list[Path]]:
    """Return the images at any depth, in torchvision's ImageFolder order, and the other files."""
    suffixes = {
        suffix for suffix, kind in Image.registered_extensions().items() if kind in _FORMATS
    }
    images: list[Path] = []
    others: list[Path] = []
    for parent, _, names in sorted(os.walk(folder, followlinks=True)):
        if all(map(is_visible, Path(parent).relative_to(folder).parts)):
            for path in (Path(parent, name) for name in sorted(names) if is_visible(name)):
                (images if path.suffix.lower() in suffixes else others).append(path)
    return images, others


def skipped(others: list[Path]) -> list[str]:
    """Return a sentence about the files that are not images, if there are any."""
    kinds = ", ".join(sorted({path.suffix.lower() or path.name for path in others})[:10])
    sentence = f"Skipped {len(others):,} file(s) that are in no known image format ({kinds})."
    return [sentence] if others else []


class UnreadableImageError(UsageError):
    pass


_FAULTS = OSError, ValueError, SyntaxError, EOFError, Image.DecompressionBombError


def read_image(path: Path | Image.Image, form: ImageFormat) -> Tensor:
    """Return the image scaled and cropped to `form`: uint8, shaped (channels, height, width)."""
    try:
        with nullcontext(path) if isinstance(path, Image.Image) else Image.open(path) as stored:
            image = _opaque(_in_8_bits(ImageOps.exif_transpose(stored) or stored))
            pixels = np.array(ImageOps.fit(image.convert(form.mode), (form.width, form.height)))
    except _FAULTS as error:
        cause = "it is empty, damaged or no image" if "cannot identify" in str(error) else error
        raise UnreadableImageError(f"Cannot read the image {path}: {cause}.") from error
    if form.white != 255:
        pixels = np.rint(pixels * (form.white / 255)).astype(np.uint8)
    return torch.from_numpy(np.atleast_3d(pixels)).permute(2, 0, 1)


def looks_readable(path: Path) -> bool:
    """Check quickly that an image opens. Only 16-bit, 32-bit and float images are decoded."""
    try:
        with Image.open(path) as image:
            _in_8_bits(image)
    except _FAULTS:
        return False
    return True


def _in_8_bits(image: Image.Image) -> Image.Image:
    """Rescale a 16-bit or float image to the range 0..255.

    Pillow's own conversion would clip 16-bit pixels to white, and turn floats in [0, 1] black.
    """
    if image.mode[0] not in "IF":
        return image
    pixels = np.asarray(image)
    low, high = pixels.min(), pixels.max()
    if image.mode.startswith("I;16") or (image.mode == "I" and low >= 0 and 255 < high < 2**16):
        return Image.fromarray((pixels >> 8).astype(np.uint8))
    # Resampling overshoots the range a little.
    if image.mode == "F" and low > -0.25 and high < 1.25:
        return Image.fromarray(np.rint(pixels.clip(0, 1) * 255).astype(np.uint8))
    if not (low > -64 and 1.25 * (low < 0) <= high < 320):
        raise ValueError(f"its values run from {low:g} to {high:g}; scale them to between 0 and 1")
    return image


def _opaque(image: Image.Image) -> Image.Image:
    """Composite a transparent image on white, or on black if the result would be all white."""
    if not image.has_transparency_data:
        return image
    layer = image.convert("RGBA")
    on_white = Image.alpha_composite(Image.new("RGBA", image.size, "white"), layer)
    if np.asarray(on_white).min() < 255:
        return on_white
    return Image.alpha_composite(Image.new("RGBA", image.size, "black"), layer)
