"""Keys that MLflow takes, for names that may hold anything. No two names get the same key."""

import hashlib
import os
import re
import unicodedata

LONGEST = 240  # characters; MLflow takes 250
REFUSED = re.compile(r"[^\w ./-]" if os.name == "nt" else r"[^\w .:/-]")
# A key must also be a plain, relative path, with no part that is empty, "." or "..".
ODD_IN_A_PATH = re.compile(r"(?<![^/])/|/\Z|\A\.(?=\.)|(?<![^/])\.(?=\.?(/|\Z))")


def _spelled(match: re.Match[str]) -> str:
    name = unicodedata.name(match[0], f"u{ord(match[0]):04x}").removesuffix(" SIGN")
    return "_slash_" if match[0] == "/" else f"_{name.lower().replace(' ', '_')}_"


class Keys:
    """A name is its own key if it can be. Otherwise `CD4+` becomes `CD4_plus_`.

    Where that is taken or is too long, a hash of the name is put in. So ask in the same order.
    """

    def __init__(self) -> None:
        self._keys: dict[str, str] = {}
        self._taken: set[str] = set()

    def __call__(self, name: str) -> str:
        if name not in self._keys:
            key = ODD_IN_A_PATH.sub(_spelled, REFUSED.sub(_spelled, name))
            if key in self._taken or not 0 < len(key) <= LONGEST:
                mark = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:10]
                end = re.search(r"(\.\w{1,20}){0,2}\Z", key)  # such as ".mean.estimate"
                assert end is not None
                key = f"{key[: min(end.start(), 150)]}_{mark}{end[0]}"
            self._keys[name] = key
            self._taken.add(key)
        return self._keys[name]
