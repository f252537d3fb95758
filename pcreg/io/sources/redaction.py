"""An address as it may be shown or stored: with no user, password or query, since those can be secrets."""

import re

# A password is often typed as it is, with its slashes. Only a port tells it from a path with an @.
_USER = re.compile(r"(?<=://)(?:[^/?:\[]*:(?!\d*(?:[/?]|$))[^@]*@)?(?:[^/?]*@)?")
_ADDRESS_IN_TEXT = re.compile(r"://\S+")
_CLOSING = "'\"),.:;"


def shown(url: str) -> str:
    return _USER.sub("", url, count=1).partition("?")[0]


def without_secrets(text: str) -> str:
    """For words that are not ours, such as a library's error."""

    def cleaned(found: re.Match[str]) -> str:
        address = found[0].rstrip(_CLOSING)
        return shown(address) + found[0][len(address) :]

    return _ADDRESS_IN_TEXT.sub(cleaned, text)
