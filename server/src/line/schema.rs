//! Making the schema, and finding out what keeps a role from making or using it.

use sqlx::PgConnection;
use sqlx::migrate::{Migrate, MigrateError, Migrator};

use super::LineError;
use super::database::{NO_PRIVILEGE, code};
use crate::text;

/// The last migration that a station cannot work without. Later ones only mend views.
const NEEDED: i64 = 2;

/// What a station does with each table and view.
const USES: [(&str, &[&str]); 10] = [
    ("_sqlx_migrations", &["SELECT"]),
    ("logs", &["SELECT", "INSERT", "UPDATE"]),
    ("entries", &["SELECT", "INSERT"]),
    ("results", &["INSERT"]),
    ("conflicts", &["SELECT", "INSERT", "UPDATE"]),
    ("profiles", &["SELECT", "INSERT", "UPDATE"]),
    ("profile_holders", &["SELECT", "INSERT"]),
    ("profile_returns", &["SELECT", "INSERT", "UPDATE"]),
    ("stations", &["SELECT"]),
    ("control_spread", &["SELECT"]),
];

fn migrator() -> Migrator {
    let mut migrator = sqlx::migrate!("./migrations/line");
    // A station that was upgraded sooner may have added to the schema.
    migrator.set_ignore_missing(true);
    migrator
}

/// Stations that start together take turns, under the migrator's lock.
pub(super) async fn migrate(connection: &mut PgConnection) -> Result<(), LineError> {
    // The migrator wants the right to create tables even when it has nothing to do.
    let Some(first) = first_pending(connection).await? else { return Ok(()) };
    let (version, error) = match migrator().run_direct(None, connection, false).await {
        Ok(()) => return Ok(()),
        Err(MigrateError::Execute(error)) => (first, error),
        Err(MigrateError::ExecuteMigration(error, version)) => (version, error),
        Err(other) => return Err(unknown(other)),
    };
    if version <= NEEDED || code(&error).as_deref() != Some(NO_PRIVILEGE) {
        return Err(error.into());
    }
    tracing::warn!(%error, "the line's views are out of date until their owner's station starts");
    connection.unlock().await.map_err(unknown)
}

async fn first_pending(connection: &mut PgConnection) -> Result<Option<i64>, LineError> {
    let mut applied: Vec<(i64, Vec<u8>)> = Vec::new();
    let exists = sqlx::query_scalar("SELECT to_regclass('_sqlx_migrations') IS NOT NULL");
    if exists.fetch_one(&mut *connection).await? {
        let query = sqlx::query_as("SELECT version, checksum FROM _sqlx_migrations WHERE success");
        applied = query.fetch_all(connection).await?;
    }
    for migration in migrator().iter() {
        match applied.iter().find(|(version, _)| *version == migration.version) {
            Some((_, checksum)) if **checksum == *migration.checksum => {}
            Some(_) => return Err(unknown(MigrateError::VersionMismatch(migration.version))),
            None => return Ok(Some(migration.version)),
        }
    }
    Ok(None)
}

fn unknown(error: MigrateError) -> LineError {
    LineError::Away(format!(
        "its schema is not one that this server knows: {error}; give the line a database of its own"
    ))
}

/// The names are quoted for SQL.
#[derive(sqlx::FromRow)]
struct Access {
    role: String,
    schema: Option<String>,
    may_create: bool,
    is_standby: bool,
    is_read_only: bool,
}

/// What would keep a station from forwarding, with the remedy. It changes nothing.
pub(super) async fn obstacle(connection: &mut PgConnection) -> Result<Option<String>, LineError> {
    let query = sqlx::query_as(
        "SELECT quote_ident(current_user) AS role, quote_ident(current_schema()) AS schema, \
         coalesce(has_schema_privilege(current_schema(), 'CREATE'), false) AS may_create, \
         pg_is_in_recovery() AS is_standby, \
         current_setting('transaction_read_only')::bool AS is_read_only",
    );
    let Access { role, schema, may_create, is_standby, is_read_only } =
        query.fetch_one(&mut *connection).await?;
    let refuse = |cause: String| Ok(Some(cause));
    if is_standby {
        return refuse("it is a read-only standby; name the primary, or promote this one".into());
    }
    if is_read_only {
        return refuse(format!(
            "it is read-only for the role {role}; switch off `default_transaction_read_only`"
        ));
    }
    let Some(schema) = schema else {
        return refuse(format!(
            "the role {role} may use no schema on its `search_path`; create the schema, and \
             grant the role USAGE and CREATE on it"
        ));
    };

    let (present, denied) = privileges(connection).await?;
    if !denied.is_empty() {
        return refuse(format!(
            "the role {role} may not use {}; as an administrator, run `GRANT SELECT, INSERT, \
             UPDATE ON ALL TABLES IN SCHEMA {schema} TO {role}`",
            text::list(denied)
        ));
    }
    let pending = first_pending(connection).await?;
    let taken: Vec<_> = present.iter().filter(|name| !name.starts_with('_')).collect();
    if pending == Some(1) && !taken.is_empty() {
        return refuse(format!(
            "another program has made {} in it; give the line a database of its own",
            text::list(taken)
        ));
    }
    if pending.is_some_and(|version| version <= NEEDED) && !may_create {
        return refuse(format!(
            "the role {role} may not create the line's tables; as an administrator, run `GRANT \
             CREATE ON SCHEMA {schema} TO {role}`"
        ));
    }
    Ok(None)
}

/// Which of the line's tables and views exist, and which of those this role may not use.
async fn privileges(connection: &mut PgConnection) -> sqlx::Result<(Vec<String>, Vec<String>)> {
    let uses =
        USES.iter().flat_map(|(name, rights)| rights.iter().map(move |right| (*name, *right)));
    let (names, rights): (Vec<_>, Vec<_>) = uses.unzip();
    let query = sqlx::query_as(
        "SELECT name, bool_and(has_table_privilege(to_regclass(name), privilege)) \
         FROM unnest($1::text[], $2::text[]) AS uses (name, privilege) \
         WHERE to_regclass(name) IS NOT NULL GROUP BY name ORDER BY name",
    );
    let found: Vec<(String, bool)> = query.bind(names).bind(rights).fetch_all(connection).await?;
    let denied = found.iter().filter(|(_, may)| !may).map(|(name, _)| name.clone()).collect();
    Ok((found.into_iter().map(|(name, _)| name).collect(), denied))
}
