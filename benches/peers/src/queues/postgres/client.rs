//! A client of the queue that is kept in a table of PostgreSQL.
//!
//! A read begins a transaction and locks rows, and the delete commits that transaction. Statements
//! are prepared. `BEGIN` and `COMMIT` are pipelined with the statement beside them, so the put, the
//! read and the delete take one round trip each, and only the put and the delete are flushed.

use std::path::PathBuf;

use anyhow::{Result, bail};
use tokio::runtime::{self, Runtime};
use tokio::try_join;
use tokio_postgres::{Client, Config, NoTls, Row, Statement};

use crate::queues::interface::{BodyCheck, QueueClient, TrialFolders};

/// The name of the cluster's only user, and of the database that every cluster has.
pub const USER: &str = "postgres";

pub const CREATE_TABLE: &str = "CREATE TABLE jobs (id bigserial PRIMARY KEY, body bytea NOT NULL)";
const INSERT_ONE: &str = "INSERT INTO jobs (body) VALUES ($1)";
const INSERT_MANY: &str = "INSERT INTO jobs (body) SELECT unnest($1::bytea[])";
const LOCK: &str = "SELECT id, body FROM jobs ORDER BY id LIMIT $1 FOR UPDATE SKIP LOCKED";
const DELETE: &str = "DELETE FROM jobs WHERE id = ANY($1)";

/// A message counts as missing after this many reads in a row that find none.
const MAX_EMPTY_READS: usize = 100_000;

/// The folder of the cluster's files, and of its socket.
pub fn cluster_folder(folders: &TrialFolders) -> PathBuf {
    folders.disk.join("cluster")
}

/// A connection, with a runtime that has no threads of its own.
pub struct PostgresConnection {
    client: Client,
    runtime: Runtime,
}

impl PostgresConnection {
    pub fn open(folders: &TrialFolders) -> Result<Self> {
        let runtime = runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let mut settings = Config::new();
        settings.host_path(cluster_folder(folders));
        settings.user(USER);
        let (client, socket_task) = runtime.block_on(settings.connect(NoTls))?;
        runtime.spawn(socket_task);
        Ok(Self { client, runtime })
    }

    pub fn query(&self, sql: &str) -> Result<Vec<Row>> {
        Ok(self.runtime.block_on(self.client.query(sql, &[]))?)
    }

    fn prepare(&self, sql: &str) -> Result<Statement> {
        Ok(self.runtime.block_on(self.client.prepare(sql))?)
    }
}

struct PostgresClient {
    insert_one: Statement,
    insert_many: Statement,
    lock: Statement,
    delete: Statement,
    connection: PostgresConnection,
}

pub fn connect(folders: &TrialFolders) -> Result<Box<dyn QueueClient>> {
    let connection = PostgresConnection::open(folders)?;
    Ok(Box::new(PostgresClient {
        insert_one: connection.prepare(INSERT_ONE)?,
        insert_many: connection.prepare(INSERT_MANY)?,
        lock: connection.prepare(LOCK)?,
        delete: connection.prepare(DELETE)?,
        connection,
    }))
}

impl PostgresClient {
    async fn insert(&self, bodies: &[Vec<u8>]) -> Result<()> {
        let client = &self.connection.client;
        match bodies {
            [body] => client.execute(&self.insert_one, &[body]).await?,
            _ => client.execute(&self.insert_many, &[&bodies]).await?,
        };
        Ok(())
    }

    /// Begins a transaction, and locks up to `count` of the oldest rows that nobody has locked.
    async fn begin_and_lock(&self, count: i64) -> Result<Vec<Row>> {
        let client = &self.connection.client;
        let lock_rows = async || client.query(&self.lock, &[&count]).await;
        let ((), mut rows) = try_join!(biased; client.batch_execute("BEGIN"), lock_rows())?;
        // Other clients may have locked every row that the statement's snapshot shows.
        for _ in 0..MAX_EMPTY_READS {
            if !rows.is_empty() {
                return Ok(rows);
            }
            rows = lock_rows().await?;
        }
        bail!("a message is missing")
    }

    async fn delete_and_commit(&self, ids: &[i64]) -> Result<()> {
        let client = &self.connection.client;
        let delete_rows = async { client.execute(&self.delete, &[&ids]).await };
        try_join!(biased; delete_rows, client.batch_execute("COMMIT"))?;
        Ok(())
    }
}

impl QueueClient for PostgresClient {
    fn put(&mut self, _queue: usize, bodies: &[Vec<u8>]) -> Result<()> {
        self.connection.runtime.block_on(self.insert(bodies))
    }

    fn consume(&mut self, _queue: usize, count: usize, check: BodyCheck<'_>) -> Result<()> {
        self.connection.runtime.block_on(async {
            let rows = self.begin_and_lock(count.try_into()?).await?;
            let mut ids = Vec::with_capacity(rows.len());
            for row in &rows {
                ids.push(row.try_get("id")?);
                check(row.try_get("body")?);
            }
            self.delete_and_commit(&ids).await
        })
    }
}
