//! Tests with real processes and real signals. Each has a home of its own, and a deadline.

mod chaos;
mod compatibility;
mod conversations;
mod crash_points;
mod damage;
mod demo;
mod exits;
mod failover;
mod fast_path;
mod irc;
mod jobs;
mod languages;
mod lifecycle;
mod model;
mod online_change;
mod power_loss;
mod processes;
mod queues;
mod recovery;
mod scheduling;
mod space;
mod support;
mod terminals;
mod transactions;
