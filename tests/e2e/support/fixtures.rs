//! Unpacks the archives in `tests/fixtures` without `tar`, which Wine lacks.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use super::World;

impl World {
    /// Keeps the files' holes, and their times to the nanosecond.
    pub fn unpack(&self, fixture: &str) {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures").join(fixture);
        let mut archive =
            tar::Archive::new(flate2::read::GzDecoder::new(File::open(path).unwrap()));
        for entry in archive.entries().unwrap() {
            let mut entry = entry.unwrap();
            let mut fields = BTreeMap::new();
            for field in entry.pax_extensions().unwrap().into_iter().flatten().flatten() {
                fields.insert(field.key().unwrap().to_owned(), field.value().unwrap().to_owned());
            }
            let mut name = entry.path().unwrap().display().to_string();
            if let Some(true_name) = fields.get("GNU.sparse.name") {
                let mut body = Vec::new();
                entry.read_to_end(&mut body).unwrap();
                name = true_name.clone();
                let length = fields["GNU.sparse.realsize"].parse().unwrap();
                self.write_sparse(&name, length, &sparse_parts(&body));
            } else {
                assert!(entry.unpack_in(self.path("")).unwrap());
            }
            if let Some(time) = fields.get("mtime")
                && self.path(&name).is_file()
            {
                let (seconds, fraction) = time.split_once('.').unwrap_or((time, ""));
                let nanoseconds = format!("{fraction:0<9}").parse().unwrap();
                self.set_modified(
                    &name,
                    UNIX_EPOCH + Duration::new(seconds.parse().unwrap(), nanoseconds),
                );
            }
        }
    }
}

/// The first 512 bytes have a count, and then each part's offset and length, each on a line.
fn sparse_parts(body: &[u8]) -> Vec<(u64, &[u8])> {
    let (map, mut data) = body.split_at(512);
    let lines = str::from_utf8(map).unwrap().trim_end_matches('\0').lines();
    let numbers: Vec<u64> = lines.skip(1).map(|line| line.parse().unwrap()).collect();
    let mut parts = Vec::new();
    for &[offset, length] in numbers.as_chunks().0 {
        parts.push((offset, data.split_off(..length as usize).unwrap()));
    }
    parts
}
