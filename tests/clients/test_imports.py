import subprocess
import sys

import pytest

pytestmark = pytest.mark.clients

OURS = "bacc, bacc_master.api.lifecycle, bacc_worker.lifecycle, bacc_proto.inference_pb2"


@pytest.mark.parametrize("theirs", ["tritonclient.grpc", "kserve"])
@pytest.mark.parametrize("order", ["{0}, {1}", "{1}, {0}"])
def test_protobufs_registry_has_room_for_both(theirs, order):
    subprocess.run([sys.executable, "-c", f"import {order.format(OURS, theirs)}"], check=True)
