"""The pixels of a DICOM file, however they are compressed."""

from typing import Any

import numpy as np
from pydicom import encaps, uid

from diffrecon.io._files import check_size

#: The syntaxes that pydicom cannot unpack with Pillow alone, and the function of imagecodecs for each.
_DECODERS = {
    uid.JPEGExtended12Bit: "jpeg8_decode",
    uid.JPEGLossless: "jpeg8_decode",
    uid.JPEGLosslessSV1: "jpeg8_decode",
    uid.JPEGLSLossless: "jpegls_decode",
    uid.JPEGLSNearLossless: "jpegls_decode",
    uid.HTJ2KLossless: "jpeg2k_decode",
    uid.HTJ2KLosslessRPCL: "jpeg2k_decode",
    uid.HTJ2K: "jpeg2k_decode",
}
_END_OF_IMAGE = b"\xff\xd9"


def is_projections(data: Any) -> bool:
    """Whether this is what a SPECT camera saw, gated or not, and not a volume that was made from it."""
    return data.get("Modality") == "NM" and not {"TOMO", "GATED TOMO"}.isdisjoint(data.get("ImageType") or [])


def stored_frames(data: Any) -> Any:
    """``(frames, rows, columns)`` of a grey image, before any rescaling."""
    shape = int(data.get("NumberOfFrames") or 1), data.Rows, data.Columns
    check_size("its frames", shape, 16)
    if (name := _DECODERS.get(data.file_meta.get("TransferSyntaxUID"))) is None:
        return data.pixel_array.reshape(-1, *shape[1:])
    import imagecodecs

    frames: list[Any] = []
    for stream in encaps.generate_frames(data.PixelData, number_of_frames=shape[0]):
        if _END_OF_IMAGE not in stream.rstrip(b"\0\xff")[-8:]:  # the decoder would fill the rest with grey
            raise ValueError(f"its compressed frame {len(frames) + 1} is cut short")
        frames.append(getattr(imagecodecs, name)(stream))
    values = np.stack(frames).astype(np.int32)
    if values.shape != shape:
        raise ValueError(f"its compressed frames must have the shape {shape}, got {values.shape}")
    if not data.get("PixelRepresentation"):
        return values
    sign = 1 << (data.BitsStored - 1)  # JPEG knows only unsigned numbers
    return ((values & (2 * sign - 1)) ^ sign) - sign
