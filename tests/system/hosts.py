"""Hosts in network namespaces, on a bridge that leads nowhere else."""

import os
import subprocess


def shell(command, **options):
    result = subprocess.run(command, shell=True, capture_output=True, text=True, **options)
    assert result.returncode == 0, f"{command}\n{result.stdout[-3000:]}{result.stderr[-3000:]}"
    return result.stdout


class Hosts:
    """Host i is called host-i, and starts at 10.213.0.(i + 1)."""

    def __init__(self, folder, count):
        self._switch = f"cednode-{os.getpid()}"
        self._spaces = [f"{self._switch}-{rank}" for rank in range(count)]
        self._names = folder / "hosts"
        self.addresses = {}
        shell(f"ip netns add {self._switch}")
        shell(f"ip -n {self._switch} link add hub up type bridge")
        for rank, space in enumerate(self._spaces):
            shell(f"ip netns add {space}")
            shell(f"ip -n {space} link set lo up")
            shell(f"ip -n {space} link add eth0 type veth peer port{rank} netns {self._switch}")
            shell(f"ip -n {self._switch} link set port{rank} master hub up")
            shell(f"ip -n {space} link set eth0 up")
            self.move(rank, f"10.213.0.{rank + 1}")

    def inside(self, rank):
        """The prefix of a command that runs on a host, and resolves the others' names."""
        script = f'mount --bind {self._names} /etc/hosts && exec "$@"'
        return ["ip", "netns", "exec", self._spaces[rank], "sh", "-c", script, "sh"]

    def run(self, rank, command):
        return shell(f"ip netns exec {self._spaces[rank]} {command}")

    def move(self, rank, address):
        self.run(rank, "ip -4 address flush dev eth0")
        self.run(rank, f"ip address add {address}/24 dev eth0")
        self.addresses[rank] = address
        lines = [f"{address} host-{rank}\n" for rank, address in self.addresses.items()]
        self._names.write_text("127.0.0.1 localhost\n" + "".join(lines))

    def drop(self, rank, percent):
        """Drops that share of the packets that reach a host."""
        self.run(rank, "nft flush ruleset")
        chain = "type filter hook input priority 0; "
        rule = f"numgen random mod 1000 lt {min(999, 10 * percent)} " if percent < 100 else ""
        self.run(
            rank, f"nft 'table inet faults {{ chain input {{ {chain}{rule}counter drop; }}; }}'"
        )

    def drop_large(self, rank):
        """As on a path whose MTU is smaller than both ends believe."""
        chain = "type filter hook input priority 0; meta length gt 1000 counter drop;"
        self.run(rank, f"nft 'table inet faults {{ chain input {{ {chain} }}; }}'")

    def limit(self, rank, rate, queue):
        """Limits what a host sends."""
        self.run(rank, "ip link set eth0 gso_max_segs 1")
        self.run(rank, f"tc qdisc add dev eth0 root tbf rate {rate} burst 4kb latency {queue}")

    def sent_bytes(self, rank):
        return int(self.run(rank, "cat /sys/class/net/eth0/statistics/tx_bytes"))

    def carried_bytes(self, rank):
        """In both directions."""
        counts = self.run(rank, "cat /sys/class/net/eth0/statistics/[rt]x_bytes")
        return sum(map(int, counts.split()))

    def duplicates(self, rank):
        """The packets that TCP has brought to a host twice."""
        names, counts = self.run(rank, "grep ^TcpExt /proc/net/netstat").splitlines()
        found = dict(zip(names.split(), counts.split(), strict=True))
        return int(found["TCPDSACKOldSent"]) + int(found["TCPDSACKOfoSent"])

    def dropped(self, rank):
        return int(self.run(rank, "nft list ruleset").split("packets ")[1].split()[0])

    def close(self):
        for space in (*self._spaces, self._switch):
            shell(f"ip netns delete {space}")
