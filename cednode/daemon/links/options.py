"""Every gRPC option that cednode sets, with its reason."""

from cednode.daemon.links import sockets
from cednode.peer.streams.framing import ENVELOPE_BYTES, PIECE_BYTES

SERVICE = "cednode.v1.Node"

Options = list[tuple[str, int | str]]

_LONGEST_QUEUE = 600.0  # seconds that a ping may wait behind data
_LONGEST_TIMEOUT = 360.0  # that slows the pings, unless a budget does
_SELDOM = 3600.0  # seconds


def edge_timeout(peer_timeout: float, least_ping_interval: float = 0.0) -> float:
    """What the functions below go by."""
    return max(min(peer_timeout, _LONGEST_TIMEOUT), 12 * least_ping_interval)


def patience(timeout: float) -> float:
    """How long a connection may stay silent after a ping, before it is replaced."""
    return max(timeout / 6, 2.0)


def ping_interval(timeout: float) -> float:
    """gRPC pings a connection on which it has read nothing for this long."""
    return patience(timeout) / 2


def channel_options(timeout: float) -> Options:
    return [
        *_shared(timeout, ping_interval(timeout)),
        # An http_proxy meant for downloads must not capture traffic between peers.
        ("grpc.enable_http_proxy", 0),
        # Each attempt has a new channel. With its own pool, it inherits no back-off and no address.
        ("grpc.use_local_subchannel_pool", 1),
        # A closed channel goes on dialing and pinging until Python collects its calls. Those pings
        # would pass for life on the stream's own connection. This is the least that gRPC takes.
        ("grpc.client_idle_timeout_ms", 1000),
        # A retried stream would repeat a stale hello.
        ("grpc.enable_retries", 0),
        # Despite its name, this limits the TCP and TLS handshakes. Liveness ends a silent one.
        ("grpc.min_reconnect_backoff_ms", round(1000 * _LONGEST_QUEUE)),
    ]


def server_options(timeout: float, may_be_metered: bool) -> Options:
    # One interval would serve all edges, whatever their budgets. The callers' pings show enough.
    is_left_to_callers = may_be_metered and sockets.counts_traffic()
    return [
        *_shared(timeout, _SELDOM if is_left_to_callers else ping_interval(timeout)),
        # By default, two servers share one port in silence.
        ("grpc.so_reuseport", 0),
        # Never answer the pings above with "too_many_pings".
        ("grpc.http2.min_ping_interval_without_data_ms", 100),
        ("grpc.http2.max_ping_strikes", 0),
    ]


def _shared(timeout: float, interval: float) -> Options:
    # A ping waits behind the data, so it decides only where the kernel does not count bytes.
    timeout_ms = round(1000 * (_LONGEST_QUEUE if sockets.counts_traffic() else patience(timeout)))
    return [
        ("grpc.max_receive_message_length", PIECE_BYTES + ENVELOPE_BYTES),
        # Pings keep a live connection from falling silent. gRPC's own threads send and answer
        # them, so a neighbor that is deep in a gradient step still counts as alive.
        ("grpc.keepalive_time_ms", round(1000 * interval)),
        ("grpc.keepalive_timeout_ms", timeout_ms),
        ("grpc.http2.ping_timeout_ms", timeout_ms),
        ("grpc.keepalive_permit_without_calls", 1),
        ("grpc.http2.max_pings_without_data", 0),
    ]
