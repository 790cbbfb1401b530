//! Prints the speed of our MD5 lanes beside `md5-many` and `md-5`, on one core, as table rows.

use std::hint::black_box;
use std::time::Instant;

fn main() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut data = vec![0; 128 << 20];
    random.fill(&mut data);

    let mut rest = &data[..];
    let small = (0..512).map(|_| rest.split_off(..random.usize(1024..=32 << 10)).unwrap());
    let blocks = |count| data.chunks(4 << 20).take(count).collect::<Vec<_>>();
    let cases = [
        ("4 blocks of 4 MiB", blocks(4)),
        ("16 blocks of 4 MiB", blocks(16)),
        ("32 blocks of 4 MiB", blocks(32)),
        ("512 files of 1 to 32 KiB", small.collect()),
    ];
    println!("| MD5 on one core, GB/s | drivelift | `md5-many` | `md-5` |\n|---|---|---|---|");
    for (name, messages) in cases {
        let mut digests = vec![[0; 16]; messages.len()];
        let ours = speed(&messages, || drop(black_box(transfer_engine::md5_each(&messages))));
        let theirs = speed(&messages, || md5_many::md5_many(&messages, black_box(&mut digests)));
        let serial = speed(&messages[..1], || _ = black_box(manifest_core::Md5::of(messages[0])));
        println!("| {name} | {ours:.1} | {theirs:.1} | {serial:.2} |");
    }
}

/// The best of fifteen runs.
fn speed(messages: &[&[u8]], mut run: impl FnMut()) -> f64 {
    let bytes: usize = messages.iter().map(|message| message.len()).sum();
    let once = |_| {
        let start = Instant::now();
        run();
        bytes as f64 / start.elapsed().as_secs_f64() / 1e9
    };
    (0..15).map(once).fold(0.0, f64::max)
}
