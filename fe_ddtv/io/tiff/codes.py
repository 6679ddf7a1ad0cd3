"""The numbers by which a TIFF names its tags."""

from typing import NamedTuple

ORIENTATION = 274
X_RESOLUTION = 282
Y_RESOLUTION = 283
RESOLUTION_UNIT = 296
SOFTWARE = 305
XMP = 700
EXIF = 34665
ICC_PROFILE = 34675
GPS = 34853
INTEROPERABILITY = 40965
GDAL_NODATA = 42113


class ExtraTag(NamedTuple):
    """A tag to write, as tifffile takes it."""

    code: int
    datatype: int
    #: The number of values. For text it is ignored.
    length: int
    value: object
    first_page_only: bool = True
