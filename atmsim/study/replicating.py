"""A scenario's replications, from blueprint to tables."""

from functools import partial

from atmsim.network.blueprint import Blueprint
from atmsim.network.simulation import Progress, simulate
from atmsim.study import summary
from atmsim.study.cautions import cautions
from atmsim.study.findings import Findings
from atmsim.study.pooling import Pool
from atmsim.study.workers import completed, worker_count


def replicate(blueprint: Blueprint, count: int, workers: int | None, progress: Progress) -> Pool:
    tasks = [partial(simulate, blueprint, number) for number in range(count)]
    work = count * blueprint.hop_rate * (blueprint.warmup + blueprint.duration)
    return Pool.of(completed(tasks, worker_count(workers, count, work), progress))


def findings(blueprint: Blueprint, pool: Pool) -> Findings:
    tables = {
        "ports": summary.port_rows(blueprint, pool),
        "connections": summary.connection_rows(blueprint, pool),
        "queues": summary.queue_rows(blueprint, pool),
        "delays": summary.delay_rows(blueprint, pool),
        "timeline": summary.timeline_rows(blueprint, pool),
    }
    facts = {
        "seed": blueprint.seed,
        "duration_s": blueprint.duration,
        "warmup_s": blueprint.warmup,
        "replications": pool.replications,
        "intervals": "batch means" if pool.by_batches else "replications",
    }
    return Findings(
        facts,
        tables,
        list(cautions(blueprint, pool, tables["ports"], tables["connections"])),
        summary.cell_columns(blueprint, pool) if blueprint.record else None,
    )
