"""Reading a connection on which poses arrive over OpenIGTLink, for `serve` and for `view`."""

import select
import socket

from hpcfield.formats import igtl

PATIENCE_S = 5  # for which the other side may stall in the middle of a message

_LARGEST_BYTES = 2**20  # of a message
_MOST_SKIPPED = 10_000  # messages read in one go, so that a flood still gets answers

Transform = tuple[igtl.Header, bytes]


def next_messages(
    connection: socket.socket, device: str | None
) -> tuple[list[Transform], igtl.Header | None]:
    """Wait for a message, then read all that have come, up to the first query.

    Parameters
    ----------
    connection : socket
        An open connection.
    device : str or None
        If it is given, transforms of other names are passed over.

    Returns
    -------
    transforms : list of (Header, bytes)
        The newest transform of each name, as the older ones are stale. The newest of all is last.
    query : Header or None
        The query at which reading stopped.

    Raises
    ------
    OSError
        If the other side has left, stalls, or does not speak the protocol.
    """
    newest: dict[bytes, Transform] = {}
    for count in range(_MOST_SKIPPED):
        if not select.select([connection], [], [], 0 if count else None)[0]:
            break
        header, body = _read_message(connection)
        if header.is_query:
            return list(newest.values()), header
        if header.kind == b"TRANSFORM" and (device is None or header.is_from(device)):
            newest.pop(header.device, None)
            newest[header.device] = header, body
    return list(newest.values()), None


def _read_message(connection: socket.socket) -> tuple[igtl.Header, bytes]:
    header = igtl.Header.of(_read(connection, igtl.HEADER.size))
    if header.version not in (1, 2):
        raise ConnectionError("it does not speak OpenIGTLink")
    if header.size > _LARGEST_BYTES:
        raise ConnectionError("it sent a message of over 1 MiB")
    return header, _read(connection, header.size)


def _read(connection: socket.socket, count: int) -> bytes:
    data = b""
    while len(data) < count:
        more = connection.recv(count - len(data))
        if not more:
            raise ConnectionError("it closed the connection")
        data += more
    return data
