"""Send a file over UDP on loopback, from two senders at once, with 30% loss and no replies.

    python examples/udp.py FILE OUTPUT

The senders never hear from the receiver or from each other. Each just sends its own packets.
"""

import random
import socket
import sys
import time
from collections.abc import Iterator, Sequence
from itertools import count
from multiprocessing import get_context, parent_process
from multiprocessing.process import BaseProcess
from pathlib import Path

from fountainstore import Decoder, Encoder

LOSS, SENDERS, BURST = 0.3, 2, 64


def send(path: Path, address: tuple[str, int], sender: int) -> None:
    """Send until the program ends. Sender i has the packet numbers from i times 2^31 on."""
    encoder = Encoder(path, packet_size=1280)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as link:
        for start in count(sender * 2**32 // SENDERS, BURST):
            for packet in encoder.packets(start, BURST):
                if random.random() >= LOSS:
                    link.sendto(packet, address)
            time.sleep(0.001)  # UDP has no flow control.
            if (parent := parent_process()) and not parent.is_alive():
                return


def receive(link: socket.socket, senders: Sequence[BaseProcess]) -> Iterator[bytes]:
    """Yield what arrives. The first use on a machine compiles the kernels, so that may be late."""
    link.settimeout(1)
    while True:
        try:
            yield link.recv(65_536)
        except TimeoutError:
            if not any(sender.is_alive() for sender in senders):
                sys.exit("The senders have failed.")


def main(path: Path, output: Path) -> None:
    decoder, received = Decoder(max_size=path.stat().st_size), 0
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as link:
        link.bind(("127.0.0.1", 0))
        senders = [
            get_context("spawn").Process(target=send, args=(path, link.getsockname(), i))
            for i in range(SENDERS)
        ]
        for sender in senders:
            sender.start()
        try:
            for packet in receive(link, senders):
                received += 1
                if decoder.add(packet):
                    break
        finally:
            for sender in senders:
                sender.terminate()
                sender.join()
    decoder.write_result(output)
    print(f"Wrote {output.stat().st_size:,} bytes to {output}, from {received:,} packets.")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    if not Path(sys.argv[1]).exists():
        sys.exit(f"{sys.argv[1]!r} does not exist")
    main(Path(sys.argv[1]), Path(sys.argv[2]))
