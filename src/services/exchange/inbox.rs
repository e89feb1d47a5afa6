//! A folder in which each file appears whole.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use jiff::Timestamp;
use tokio::fs;
use tokio::io::AsyncWriteExt;

use super::error::DeliveryError;
use super::odim::{self, ElevationAngles, Metadata, NamePattern, OdimError, OdimReader};
use crate::crypto::random_id;
use crate::services::call::Context;
use crate::settings::{FromValue, HasSchema, Map, Or, Schema, Table, Value, keys};
use crate::store::records::File;

keys! {
    pub mod keys {
        /// Files are delivered to this folder.
        path: PathBuf = required;
        /// Files are named by this [name pattern](odim.md#names). A table gives one for each object
        /// type, and a `default`.
        name: Names = described("its time and id");
        /// These elevation angles get a letter in OPERA file names. Give one list, or a table with
        /// a list for each radar and a `default`.
        elevation_angles: ElevationAngles = described("those of `[exchange]`");
    }
}

const ABANDONED: Duration = Duration::from_secs(600);

pub struct Inbox {
    pub folder: PathBuf,
    pub names: Option<Names>,
    pub angles: Arc<ElevationAngles>,
    pub reader: OdimReader,
    /// The watched folders below `folder`, as paths from it. A file put there would be deleted.
    pub watched: Vec<PathBuf>,
}

/// Name patterns by object type.
pub struct Names(HashMap<String, NamePattern>);

impl Inbox {
    pub fn load(
        table: &mut Table,
        angles: &Arc<ElevationAngles>,
        reader: &OdimReader,
    ) -> Option<Self> {
        let names = table.optional(&keys::name);
        let angles =
            table.optional(&keys::elevation_angles).map_or_else(|| angles.clone(), Arc::new);
        let folder = table.require(&keys::path, "\"archive\"")?.parse()?;
        Some(Self { folder, names, angles, reader: reader.clone(), watched: Vec::new() })
    }

    /// An inbox with patterns takes only the object types that they are for.
    pub fn takes(&self, file: Option<&Metadata>) -> bool {
        self.names.as_ref().is_none_or(|names| file.is_some_and(|file| names.of(file).is_some()))
    }

    /// The file's path below the folder, if the inbox has patterns.
    pub fn name(&self, file: &Metadata) -> Option<Result<PathBuf, String>> {
        let pattern =
            self.names.as_ref()?.of(file).ok_or("no name pattern is for its object type".into());
        Some(pattern.and_then(|pattern| {
            let name = pattern.name(file, &self.angles)?;
            if self.watched.iter().any(|folder| name.parent() == Some(folder.as_path())) {
                return Err("its name leads into a watched folder".to_owned());
            }
            Ok(name)
        }))
    }

    /// Removes what a killed gateway had begun to write.
    pub async fn tidy(&self) -> io::Result<()> {
        let mut entries = fs::read_dir(&self.folder).await?;
        while let Some(entry) = entries.next_entry().await? {
            let name = entry.file_name();
            let id = name.to_str().and_then(|name| name.strip_prefix('.')?.strip_suffix(".part"));
            if id.is_some_and(|id| id.len() == random_id().len())
                && entry.metadata().await?.modified()?.elapsed().is_ok_and(|age| age > ABANDONED)
            {
                fs::remove_file(entry.path()).await?;
            }
        }
        Ok(())
    }

    /// Without `metadata`, it is read from the store if the name needs it.
    pub async fn deliver(
        &self,
        context: &Context,
        file: &File,
        metadata: Option<&Metadata>,
    ) -> Result<(), DeliveryError> {
        let name = match metadata {
            None if self.names.is_some() => self.name(&self.read_again(context, file).await?),
            _ => metadata.and_then(|metadata| self.name(metadata)),
        };
        let name = name.transpose().map_err(DeliveryError::Impossible)?;
        self.write(context, file, name).await.map_err(|error| {
            use io::ErrorKind::{AlreadyExists, InvalidFilename, IsADirectory, NotADirectory};
            let why = format!("{}: {error}", self.folder.display());
            match error.kind() {
                AlreadyExists | InvalidFilename | IsADirectory | NotADirectory
                    if self.folder.is_dir() =>
                {
                    DeliveryError::Refused(why)
                }
                _ => DeliveryError::Unavailable(why),
            }
        })
    }

    async fn read_again(&self, context: &Context, file: &File) -> Result<Metadata, DeliveryError> {
        let unavailable = |error: io::Error| DeliveryError::Unavailable(error.to_string());
        let mut spool = context.spools.open();
        let mut content = context.records.content(&file.id, 0..file.size as u64);
        while let Some(piece) = content.try_next().await.map_err(unavailable)? {
            spool.push(&piece).await.map_err(unavailable)?;
        }
        let reader = self.reader.clone();
        context.pool.run(move || reader.read(Arc::new(spool))).await?.map_err(|error| match error {
            OdimError::Unavailable(error) => unavailable(error),
            other => DeliveryError::Impossible(other.to_string()),
        })
    }

    /// Without a `name`, the file is named by its time of arrival and its id.
    async fn write(&self, context: &Context, file: &File, name: Option<PathBuf>) -> io::Result<()> {
        // A name of its own, since an attempt may outlast its lease.
        let partial = self.folder.join(format!(".{}.part", random_id()));
        let write = async {
            fs::create_dir_all(&self.folder).await?;
            let mut content = context.records.content(&file.id, 0..file.size as u64);
            let (mut output, mut is_hdf5) = (fs::File::create(&partial).await?, None);
            while let Some(piece) = content.try_next().await? {
                is_hdf5.get_or_insert(piece.starts_with(odim::SIGNATURE));
                output.write_all(&piece).await?;
            }
            // A failed write is reported only by the flush.
            output.flush().await?;
            output.sync_all().await?;
            let name = name.unwrap_or_else(|| {
                let time = Timestamp::from_second(file.received_at).unwrap_or_default();
                let extension = if is_hdf5 == Some(true) { ".h5" } else { "" };
                format!("{}-{}{extension}", time.strftime("%Y%m%dT%H%M%SZ"), file.id).into()
            });
            self.move_into_place(&partial, &name).await
        };
        let outcome = write.await;
        if outcome.is_err() {
            let _ = fs::remove_file(&partial).await;
        }
        outcome
    }

    async fn move_into_place(&self, partial: &Path, name: &Path) -> io::Result<()> {
        let folders: Vec<_> =
            name.ancestors().skip(1).map(|above| self.folder.join(above)).collect();
        if let [nearest, _, ..] = &folders[..] {
            fs::create_dir_all(nearest).await?;
        }
        fs::rename(partial, self.folder.join(name)).await?;
        for folder in folders {
            fs::File::open(folder).await?.sync_all().await?;
        }
        Ok(())
    }
}

impl Names {
    fn of(&self, file: &Metadata) -> Option<&NamePattern> {
        self.0.get(&file.object).or(self.0.get("default"))
    }
}

impl HasSchema for Names {
    const SCHEMA: Schema = Or::<String, Map<String>>::SCHEMA;
}

impl FromValue for Names {
    fn from_value(value: &Value) -> Option<Self> {
        let pattern = |(object, text): (&str, Value)| {
            Some((object.to_owned(), text.check(NamePattern::parse(&text.parse::<String>()?))?))
        };
        Some(Self(value.entries_or("default").into_iter().filter_map(pattern).collect()))
    }
}
