"""One notion of a source, on a disk or at a URL: it can be opened, and has a size and a version.

`as_source` gives a `Path`, or an `Address` that answers the same calls. Readers need no more, except:

    local_copy   a real file, for a library that takes only a name
    open_part    a file of which only what is read is fetched
"""

from pcreg.io.sources.address import Address, as_source, has_changed, is_address, local_copy, version_of
from pcreg.io.sources.ranges import open_part
from pcreg.io.sources.redaction import without_secrets
from pcreg.io.sources.requests import ChangedError, NetworkError

__all__ = [
    "Address",
    "ChangedError",
    "NetworkError",
    "as_source",
    "has_changed",
    "is_address",
    "local_copy",
    "open_part",
    "version_of",
    "without_secrets",
]
