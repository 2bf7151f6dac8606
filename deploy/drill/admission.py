"""Who is let into the cluster, and who is not."""

import shutil

from deploy.drill.cluster import Cluster, check

# Dask's own client stops short without a certificate, so this one lets the scheduler decide.
CALLER = """
import asyncio, ssl, sys
from distributed.comm import connect

async def call(address, folder, *own):
    context = ssl.create_default_context(cafile=folder + "/ca.crt")
    context.check_hostname = False
    if own:
        context.load_cert_chain(own[0] + "/tls.crt", own[0] + "/tls.key")
    try:
        comm = await connect(address, timeout=60, ssl_context=context)
        await comm.write({"op": "identity"})
        return (await comm.read())["type"]
    except (OSError, RuntimeError):
        return "refused"

async def main(address, ours, theirs):
    plain = address.replace("tls://", "tcp://")
    calls = [(address, ours, ours), (address, ours), (address, ours, theirs), (plain, ours)]
    print("answers:", *[await call(*arguments) for arguments in calls])

asyncio.run(main(*sys.argv[1:]))
"""


def refuse_clients_without_a_certificate(cluster: Cluster) -> None:
    foreign = cluster.make_certificates("foreign-certs")
    caller = cluster.python(
        "-c", CALLER, cluster.address, cluster.certs / "client", foreign / "client"
    )
    caller.finish()
    ours, none, other, plain = caller.output.rpartition("answers:")[2].split()[:4]
    check(ours == "Scheduler", "a client with the cluster's certificate is answered")
    check(none == "refused", "a client with no certificate is refused")
    check(other == "refused", "a client with another authority's certificate is refused")
    check(plain == "refused", "a client without TLS is refused")


def name_unfit_workers(cluster: Cluster) -> None:
    stand_ins = {
        "has dask-opt 0.0.1": "__version__ = '0.0.1'",
        "lacks the dask-opt package": "raise ModuleNotFoundError('dask_opt')",
    }
    for complaint, source in stand_ins.items():
        folder = cluster.root / "stand-in"
        folder.mkdir()
        (folder / "dask_opt.py").write_text(source)
        worker = cluster.add_worker(PYTHONPATH=str(folder))
        driver = cluster.drive("tune", "--example=hartmann6", "--strategy=random")
        told = driver.finish() == 1 and complaint in " ".join(driver.output.split())
        check(told, f"the driver names a worker that {complaint}")
        cluster.kill_worker(worker)
        shutil.rmtree(folder)
