//! Turning a snapshot of a group (a running copy of sharedq) into metrics, in Prometheus's text
//! format.
//!
//! Each scrape fills a new registry, so a queue or a process that has gone leaves no metric behind.
//!
//! *Keys* are the names that keep a put from being repeated. *Overflow* is extra room for the
//! largest queues. A *rebuild* replaces the shared memory. *Suspended* messages have failed too
//! often, and *cold* ones were set aside when their reader, a transaction manager, started afresh.

use prometheus::{CounterVec, GaugeVec, Opts, Registry, Result, TextEncoder};
use sharedq_supervisor::health::{GroupSnapshot, QueueSummary, StructureUsage};

/// A gauge that has one value for each structure (store of queues in shared memory).
struct StructureGauge {
    name: &'static str,
    help: &'static str,
    value: fn(&StructureUsage) -> u64,
}

const STRUCTURE_GAUGES: &[StructureGauge] = &[
    StructureGauge {
        name: "structure_used_bytes",
        help: "The space that messages, keys and queues take.",
        value: |structure| structure.status.used,
    },
    StructureGauge {
        name: "structure_size_bytes",
        help: "The most that the structure can hold.",
        value: |structure| structure.status.size,
    },
    StructureGauge {
        name: "structure_reserved_bytes",
        help: "The memory that it has now.",
        value: |structure| structure.status.reserved,
    },
    StructureGauge {
        name: "structure_budget_bytes",
        help: "The memory beyond which long queues spill to disk.",
        value: |structure| structure.spill.budget,
    },
    StructureGauge {
        name: "structure_spilled_messages",
        help: "The messages that are on disk alone.",
        value: |structure| structure.spill.messages,
    },
    StructureGauge {
        name: "structure_spilled_bytes",
        help: "The disk space that those messages take.",
        value: |structure| structure.spill.bytes,
    },
    StructureGauge {
        name: "structure_overflow_used_bytes",
        help: "The space that overflowed queues take.",
        value: |structure| structure.status.overflow_used,
    },
    StructureGauge {
        name: "structure_connections",
        help: "Its connections, the servers' own included.",
        value: |structure| structure.status.connections.into(),
    },
    StructureGauge {
        name: "structure_epoch",
        help: "Rises with each rebuild.",
        value: |structure| structure.status.epoch,
    },
    StructureGauge {
        name: "structure_keys",
        help: "The keys that are remembered.",
        value: |structure| structure.room.keys,
    },
    StructureGauge {
        name: "structure_key_bytes",
        help: "The space that they take.",
        value: |structure| structure.room.key_bytes,
    },
    StructureGauge {
        name: "log_unflushed_bytes",
        help: "Log that is not on disk yet.",
        value: |structure| structure.status.log_unflushed,
    },
    StructureGauge {
        name: "log_since_checkpoint_bytes",
        help: "Log that a recovery would read.",
        value: |structure| structure.status.log_since_checkpoint,
    },
    StructureGauge {
        name: "log_blocked",
        help: "1 if the disk has failed, is full or does not answer.",
        value: |structure| structure.status.is_log_blocked.into(),
    },
];

pub(super) fn render(snapshot: &GroupSnapshot) -> Result<String> {
    let name_prefix = "sharedq".to_owned();
    let registry = Registry::new_custom(Some(name_prefix), None)?;
    add_health_metrics(&registry, snapshot)?;
    add_structure_metrics(&registry, &snapshot.structures)?;
    add_queue_metrics(&registry, &snapshot.queues)?;
    TextEncoder::new().encode_to_string(&registry.gather())
}

fn add_health_metrics(registry: &Registry, snapshot: &GroupSnapshot) -> Result<()> {
    let up = add_gauge(registry, "up", "1 if the queues can be reached.", &[])?;
    set(&up, &[], snapshot.client_path.is_ok().into());

    let help = "How many things the health check finds wrong.";
    let problems = add_gauge(registry, "problems", help, &[])?;
    set(&problems, &[], snapshot.problems.len() as f64);

    let help = "1 if the process is running and ready.";
    let ready = add_gauge(registry, "process_ready", help, &["role", "name"])?;
    for member in &snapshot.members {
        set(
            &ready,
            &[member.id.role.as_str(), &member.id.name],
            member.is_ready.into(),
        );
    }
    for absent in &snapshot.absent_members {
        set(&ready, &[absent.id.role.as_str(), &absent.id.name], 0.0);
    }
    Ok(())
}

fn add_structure_metrics(registry: &Registry, structures: &[StructureUsage]) -> Result<()> {
    for StructureGauge { name, help, value } in STRUCTURE_GAUGES {
        let gauge = add_gauge(registry, name, help, &["structure"])?;
        for structure in structures {
            set(&gauge, &[&structure.status.name], value(structure) as f64);
        }
    }
    let options = Opts::new("puts_total", "Messages put since the last rebuild.");
    let puts = CounterVec::new(options, &["structure"])?;
    for StructureUsage { status, .. } in structures {
        puts.with_label_values(&[&status.name])
            .inc_by(status.puts as f64);
    }
    registry.register(Box::new(puts))
}

fn add_queue_metrics(registry: &Registry, queues: &[QueueSummary]) -> Result<()> {
    let messages = add_gauge(
        registry,
        "queue_messages",
        "The messages of a queue.",
        &["structure", "type", "queue", "state"],
    )?;
    let oldest_age = add_gauge(
        registry,
        "queue_oldest_age_seconds",
        "The age of its first ready message.",
        &["structure", "type", "queue"],
    )?;
    for queue in queues {
        let counts = [
            ("ready", queue.ready),
            ("locked", queue.locked),
            ("delayed", queue.delayed),
            ("suspended", queue.suspended),
            ("cold", queue.cold),
        ];
        for (state, count) in counts {
            set(
                &messages,
                &[&queue.structure, queue.kind, &queue.name, state],
                count.into(),
            );
        }
        let age_seconds = queue.oldest_age_ms.unwrap_or(0) as f64 / 1000.0;
        set(
            &oldest_age,
            &[&queue.structure, queue.kind, &queue.name],
            age_seconds,
        );
    }
    Ok(())
}

fn add_gauge(registry: &Registry, name: &str, help: &str, labels: &[&str]) -> Result<GaugeVec> {
    let gauge = GaugeVec::new(Opts::new(name, help), labels)?;
    registry.register(Box::new(gauge.clone()))?;
    Ok(gauge)
}

fn set(gauge: &GaugeVec, label_values: &[&str], value: f64) {
    gauge.with_label_values(label_values).set(value);
}
