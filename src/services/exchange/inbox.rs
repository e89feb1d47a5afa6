//! The folder in which each file appears whole.

use std::io;
use std::path::Path;

use bytes::Bytes;
use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;
use jiff::Timestamp;
use tokio::fs;
use tokio::io::AsyncWriteExt;

use crate::store::records::File;

const HDF5: &[u8] = b"\x89HDF\r\n\x1a\n";

/// The name is the gateway's own: the time of arrival and the file's id.
pub async fn deliver(
    folder: &Path,
    file: &File,
    mut content: BoxStream<'static, io::Result<Bytes>>,
) -> io::Result<()> {
    let partial = folder.join(format!(".{}.part", file.id));
    let time =
        Timestamp::from_second(file.received_at).unwrap_or_default().strftime("%Y%m%dT%H%M%SZ");
    let mut name = format!("{time}-{}", file.id);
    let write = async {
        fs::create_dir_all(folder).await?;
        let (mut output, mut is_first) = (fs::File::create(&partial).await?, true);
        while let Some(piece) = content.try_next().await? {
            if std::mem::take(&mut is_first) && piece.starts_with(HDF5) {
                name += ".h5";
            }
            output.write_all(&piece).await?;
        }
        // A failed write is reported only by the flush.
        output.flush().await?;
        output.sync_all().await?;
        fs::rename(&partial, folder.join(&name)).await?;
        fs::File::open(folder).await?.sync_all().await
    };
    let outcome = write.await;
    if outcome.is_err() {
        let _ = fs::remove_file(&partial).await;
    }
    outcome
}
