//! A copy of the database, taken while it is in use.

use std::fs::File;
use std::io;
use std::sync::Arc;

use super::{Head, Log, LogError, Reader, file};

impl Log {
    /// A copy that is gone once it is closed, and where its chain ends. Writes go on meanwhile.
    ///
    /// One at a time: the copy has a fixed name, so that crashes cannot leave a pile of them.
    pub async fn back_up(&self) -> Result<(File, Head), LogError> {
        let failed = |error: io::Error| LogError::Unavailable(format!("cannot copy it: {error}"));
        let path = tempfile::TempPath::try_from_path(file::beside(&self.path, "-copy"));
        let path = path.map_err(failed)?;
        File::create(&path).map_err(failed)?;
        let vacuum = sqlx::query("VACUUM INTO ?").bind(path.to_string_lossy());
        vacuum.execute(self.reader().await?.connection().await?).await?;

        let mut copy = Reader::open(Arc::from(&*path), Arc::default()).await?;
        let head = copy.head().await?;
        copy.close().await;
        Ok((File::open(&path).map_err(failed)?, head))
    }
}
