//! Tests with real processes and real signals. Each has a home of its own, and a deadline.

mod chaos;
mod compatibility;
mod crash_points;
mod damage;
mod demo;
mod failover;
mod irc;
mod jobs;
mod lifecycle;
mod model;
mod power_loss;
mod processes;
mod queues;
mod recovery;
mod space;
mod support;
mod transactions;
