//! The jobs on local disks.

use anyhow::Result;

use super::measure::{evict, median, warm};
use super::rows::Target::{TimesFaster, Within};
use super::rows::{print_memory_row, print_row};
use super::{Bench, workloads};

impl Bench<'_> {
    pub fn hashing(&self) -> Result<()> {
        for (name, goal, in_place_goal) in [("large", 6.0, 6.0), ("small", 2.5, 3.5)] {
            let source = self.workload(name)?;
            self.shell(&format!("cp -rl {source} out/{name}; drivelift prepare -q --in-place --drive out/{name} --to bench --no-seal"))?;
            // How a long file got into the cache can double the cost of reading it from there.
            let evicted = if name == "large" { evict(source) } else { ":".to_owned() };
            let fresh = format!("cp -rl {source} out/{{n}}; {evicted}; {}", warm(source));
            let [verify, in_place, rclone] = self.race(
                &fresh,
                [
                    &format!("drivelift verify --allow-cache out/{name}"),
                    "drivelift prepare --in-place --drive out/{n} --to bench --no-seal",
                    &format!("rclone md5sum {source}"),
                ],
            )?;
            print_row(
                &format!("`verify --allow-cache`, {name}"),
                verify,
                "`rclone md5sum`",
                rclone,
                TimesFaster(goal),
            );
            print_row(
                &format!("`prepare --in-place --no-seal`, {name}"),
                in_place,
                "`rclone md5sum`",
                rclone,
                TimesFaster(in_place_goal),
            );
        }
        Ok(())
    }

    pub fn copying(&self) -> Result<()> {
        for (name, goals) in [("small", [1.3, 1.1, 1.3]), ("large", [1.1; 3])] {
            let source = self.workload(name)?;
            self.shell(&format!(
                "drivelift prepare -q {source} --drive out/{name} --to bench --no-seal
                 drivelift import -q out/{name} out/store-{name}"
            ))?;
            // ext4 is slow to reuse the inodes of files just deleted, so small copies are left.
            let clear = if name == "large" { "rm -rf out/copy-*; " } else { "" };
            let [prepare, import, export, cp] = self.race(
                &format!("{clear}{}", warm(&format!("{source} out/{name} out/store-{name}"))),
                [
                    &format!(
                        "drivelift prepare {source} --drive out/copy-{{n}} --to bench --no-seal"
                    ),
                    &format!("drivelift import out/{name} out/copy-{{n}}"),
                    &format!("drivelift export out/store-{name} --drive out/copy-{{n}} --no-seal"),
                    &format!("cp -a {source} out/copy-{{n}}; sync"),
                ],
            )?;
            let jobs =
                ["`prepare --no-seal`", "`import` to a folder", "`export --no-seal` from a folder"];
            for ((job, ours), goal) in jobs.into_iter().zip([prepare, import, export]).zip(goals) {
                print_row(&format!("{job}, {name}"), ours, "`cp -a`, `sync`", cp, Within(goal));
            }
        }
        Ok(())
    }

    pub fn safe_copying(&self) -> Result<()> {
        // Only the files' bytes leave the cache, as in a seal's own reading back.
        let forget = "echo 1 > /proc/sys/vm/drop_caches";
        for (name, goal) in [("large", 0.9), ("small", 0.7)] {
            let source = self.workload(name)?;
            let clear = "find out -size +16M -delete";
            let [ours, peer] = self.race(
                &format!("{clear}; {}", warm(source)),
                [
                    &format!("drivelift prepare {source} --drive out/{{n}} --to bench"),
                    &format!("cp -r {source} out/{{n}}; sync; {forget}; tar c out/{{n}} | cat > /dev/null"),
                ],
            )?;
            print_row(
                &format!("`prepare`, {name}"),
                ours,
                "`cp -r`, `sync`, `tar`",
                peer,
                Within(goal),
            );

            let in_place = "drivelift prepare --in-place --drive out/{n} --to bench";
            let [one_pass, two_passes] = self.race(
                &format!("{clear}; cp -rl {source} out/{{n}}; sync; {forget}"),
                [in_place, &format!("{in_place} --no-seal; drivelift seal out/{{n}}")],
            )?;
            let work = format!("`prepare --in-place`, {name}, cache dropped");
            print_row(&work, one_pass, "`--no-seal`, then `seal`", two_passes, Within(1.0));
        }
        Ok(())
    }

    pub fn limits(&self) -> Result<()> {
        self.cold_cache()?;
        self.long_manifests()?;
        self.sparse_images()?;
        self.little_memory()
    }

    fn cold_cache(&self) -> Result<()> {
        let source = self.workload("large")?;
        self.shell(&format!(
            "cp -rl {source} out/cold; drivelift prepare -q --in-place --drive out/cold --to bench --no-seal"
        ))?;
        let read =
            format!("for file in {source}/*; do dd if=$file of=/dev/null bs=4M status=none; done");
        // A cold read from a virtual disk takes one of two times, of which one is twice the other.
        let patient = Bench { rounds: self.rounds.saturating_mul(9), ..*self };
        let [ours, dd] = patient.race(&evict(source), ["drivelift verify out/cold", &read])?;
        print_row("`verify`, large, cache dropped", ours, "`dd bs=4M`", dd, Within(1.1));
        Ok(())
    }

    fn long_manifests(&self) -> Result<()> {
        let out = self.sh.current_dir().join("out");
        workloads::manifest(
            &out.join("million"),
            (0..1_000_000).map(|n| format!("bench/{:04}/file-{n:07}.jpg", n / 1000)),
        )?;
        let scripts = [
            "drivelift validate out/million",
            "xmllint --stream --noout out/million/DriveManifest.xml",
        ];
        let [ours, xmllint] = self.race("sync", scripts)?;
        print_row("`validate`, a million blobs", ours, "`xmllint --stream`", xmllint, Within(1.0));

        for count in [1000, 10_000] {
            workloads::manifest(
                &out.join(format!("same-{count}")),
                (0..count).map(|_| "bench/a.jpg".to_owned()),
            )?;
        }
        let scripts = [
            "drivelift import -q out/same-10000 out/{n}",
            "drivelift import -q out/same-1000 out/{n}",
        ];
        let [many, few] = self.race("sync", scripts)?;
        print_row("`import`, 10,000 blobs of one name", many, "1,000 blobs", few, Within(12.0));
        Ok(())
    }

    fn sparse_images(&self) -> Result<()> {
        let sources = [self.workload("sparse")?, self.workload("dense")?];
        let [sparse, dense] = sources
            .map(|name| format!("drivelift prepare {name} --drive out/copy --to bench --no-seal"));
        let [ours, peer] = self.race(
            &format!("rm -rf out/copy; {sparse} -q; rm -rf out/copy; {}", warm("dense")),
            [&sparse, &dense],
        )?;
        print_row(
            "`prepare`, a 1 TiB image holding 1 GiB",
            ours,
            "a dense 1 GiB",
            peer,
            Within(2.0),
        );

        self.shell("for name in sparse dense; do drivelift prepare -q $name --drive out/$name --to bench --no-seal; done")?;
        let before = "rm -rf out/copy; sync
            for name in sparse dense; do drivelift verify -q --allow-cache out/$name; done";
        let [ours, peer] = self.race(
            before,
            ["drivelift import out/sparse out/copy", "drivelift import out/dense out/copy"],
        )?;
        print_row("`import`, the same", ours, "a dense 1 GiB", peer, Within(2.0));
        Ok(())
    }

    fn little_memory(&self) -> Result<()> {
        let sources =
            format!("../../{} ../../{}", self.workload("large")?, self.workload("small")?);
        let jobs = [
            ("prepare", format!("prepare {sources} --drive drive --to bench --no-seal")),
            ("verify", "verify --allow-cache drive".to_owned()),
            ("import", "import drive store".to_owned()),
            ("verify --store", "verify drive --store store".to_owned()),
            ("export", "export store --drive back --no-seal".to_owned()),
            ("repair drive", "repair drive back --store store".to_owned()),
        ];
        let mut samples = vec![Vec::new(); jobs.len()];
        for round in 0..self.rounds {
            self.shell("find out -size +16M -delete")?;
            let enter = format!("mkdir -p out/$BUILD-{round}; cd out/$BUILD-{round}");
            for ((_, job), samples) in jobs.iter().zip(&mut samples) {
                samples.push(self.paired(round, |bench| {
                    bench.shell(&format!("{enter}; rm -f back/bench/0.bin; sync"))?;
                    bench.time(&format!("{enter}; drivelift {job} --memory 32MiB"))
                })?);
            }
        }
        for ((name, _), samples) in jobs.iter().zip(samples) {
            let work = format!("`{name} --memory 32MiB`, large and small");
            print_memory_row(&work, median(samples), 96.0);
        }
        Ok(())
    }
}
