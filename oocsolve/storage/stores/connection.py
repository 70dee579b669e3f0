"""Choosing the store that serves a URL. A client library is imported only when a URL needs it."""

from __future__ import annotations

from oocsolve.core.matrix import OpenOptions
from oocsolve.storage.stores.address import Address
from oocsolve.storage.stores.remote import RemoteStore


def connect(address: Address, open_options: OpenOptions) -> RemoteStore:
    """Open the store at a URL. The empty key in that store names the URL itself."""
    if address.location.lower().startswith(("http://", "https://")):
        from oocsolve.storage.stores.http import HttpStore

        return HttpStore(address, open_options)
    from oocsolve.storage.stores.buckets import BucketStore

    return BucketStore(address, open_options)
