"""What code in a real microVM can reach. An emulated guest takes seconds to boot, so there are three."""

import hashlib
import shutil
import subprocess
from pathlib import Path

import pytest
from harness import BIN, ROOT, clean_environment, eventually
from security.bait import VARIABLES, reached
from security.clusters import Guarded
from security.services import LEASE_APP, in_lease, in_runner

BOOT_ID = "/proc/sys/kernel/random/boot_id"


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """Building downloads a kernel, so the image is kept until the code that builds it changes."""
    recipe = (ROOT / "crates/worker/src/isolation/image.rs").read_bytes()
    image = ROOT / "target" / f"microvm-{hashlib.sha256(recipe).hexdigest()[:12]}"
    if not image.exists():
        draft = tmp_path_factory.mktemp("image")
        build = [BIN / "flmadm", "microvm", "build", "--no-kvm", "--dir", draft / "image"]
        subprocess.run(build, env=clean_environment(draft), check=True)
        shutil.move(shutil.move(draft / "image", f"{image}.new"), image)
    return image


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, image):
    with Guarded(tmp_path_factory.mktemp("microvms"), isolation={"microvm_image": str(image)}) as cluster:
        # Deploying imports the app, which takes no guest while the tenant needs only a sandbox.
        cluster.up()
        cluster.tenant("acme").run("flame", "app", "deploy", LEASE_APP)
        cluster.stop()
        cluster.configure(tenants=[{"name": "acme", "isolation": "microvm"}])
        cluster.up(env=VARIABLES)
        yield cluster


def test_rust_python_and_a_lease_each_get_a_kernel_and_reach_nothing(cluster, bait):
    acme = cluster.tenant("acme")
    traces = [bait.find_traces(), bait.leave_traces(), bait.find_traces()]
    scripts = [f"cat {BOOT_ID}", bait.look(cluster), *traces]
    # This one is still open while the others run, and the Runner's has ended before the lease begins.
    session = acme.open("flmexec", min_instances=1, max_instances=1)
    guests = [
        [acme.script(session, it) for it in scripts],
        *in_runner(acme, scripts),
        *in_lease(acme, scripts),
    ]

    assert len({Path(BOOT_ID).read_text(), *(boot_id for boot_id, *_ in guests)}) == 4
    for _, host, before, _, after in guests:
        assert reached(host) == reached(before) == set()
        assert reached(after) == {"left-file", "left-process"}
    assert "emulat" in cluster.log()

    assert acme.script(session, "echo to the log >&2") == ""
    eventually(lambda: "to the log" in acme.logs(session), what="the guest's output")
    acme.close(session)
    eventually(lambda: not cluster.listing("-e"), what="every guest to end")
