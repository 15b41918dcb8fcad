"""In-process stand-ins for the HTTP services of IBM, Braket and IonQ.

The real plugins and clients run down to the socket, with their own validators and retries. Each
stand-in builds its replies from the provider's schemas, bills what it runs, and can fail at any
stage of a job.
"""

from functools import partial

import pytest

for _client in "pennylane_qiskit", "pennylane_ionq", "ionq_core", "braket.pennylane_plugin":
    pytest.importorskip(_client, reason="the dev extra is not installed")

from clouds.braket import Braket  # noqa: E402
from clouds.cloud import Body, Killed  # noqa: E402
from clouds.ibm import Ibm  # noqa: E402
from clouds.ionq import IonQ  # noqa: E402

__all__ = ["KINDS", "Body", "Braket", "Ibm", "IonQ", "Killed"]

KINDS = {
    "ibm": Ibm,
    "braket": Braket,
    "braket sets": partial(Braket, sets=(10, 6000)),
    "ionq": IonQ,
}
