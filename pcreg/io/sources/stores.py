"""Which store answers for an address. fsspec is loaded only when one is first needed."""

import os
from functools import cache
from typing import Any

from pcreg.errors import InputError
from pcreg.io.sources.redaction import shown

WEB = ("http", "https")


def scheme_of(url: str) -> str:
    return url.partition("://")[0].lower()


def store_for(url: str) -> Any:
    try:
        return _store(scheme_of(url), tuple(sorted(i for i in os.environ.items() if i[0].startswith("AWS_"))))
    except InputError as error:
        raise InputError(f"cannot open {shown(url)}: {error}") from None


@cache
def _store(scheme: str, _settings: object) -> Any:
    """A session reads its settings once, so other settings get another store."""
    if scheme in WEB:
        from pcreg.io.sources.web import Web

        return Web()
    import fsspec

    from pcreg.io.sources.buckets import S3, Bucket

    is_s3 = scheme in ("s3", "s3a")
    try:
        fsspec.get_filesystem_class(scheme)
    except ImportError as error:
        advice = "install s3fs, as `pip install 'pcreg[s3]'` does" if is_s3 else str(error)
        raise InputError(f"{scheme}:// needs a package that is missing: {advice}") from None
    except ValueError:
        raise InputError(f"fsspec knows no {scheme}://") from None
    return S3() if is_s3 else Bucket()
