//! `--expect`, with the lists that people are given.

use super::*;

/// Each list must pass the files, and fail the long one once a bit of it is flipped.
#[track_caller]
fn assert_each_checks(world: &World, lists: &[&str], kind: &str) {
    for list in lists {
        println!("{list}");
        let prepare = format!("prepare src --drive drive --no-seal --expect {list}");
        assert_eq!(world.ok(&prepare).count("blobs"), 4);
        world.flip("src/Clips/long.mov", 5 * MIB);
        let failed = world.run(&prepare).exits(1).blobs("failed");
        assert!(failed.len() == 1 && failed[0]["kind"] == kind, "{failed:?}");
        world.flip("src/Clips/long.mov", 5 * MIB);
        world.remove("drive");
    }
}

fn with_tree() -> World {
    let world = World::local();
    write_tree(&world, "src");
    world
}

#[test]
#[ignore = "needs b3sum, cksfv, hashdeep and xxhsum"]
fn the_lists_of_the_real_tools_are_read_whatever_their_names() {
    let world = with_tree();
    world.shell(
        "cd src; all() { find . -type f -exec \"$@\" {} + 2> /dev/null; }
         all b3sum > ../b3
         all b3sum > ../1
         for n in 0 1 2 3; do all xxhsum -H$n > ../plain$n; all xxhsum -H$n --tag > ../tagged$n; done
         all xxhsum -H1 --tag --little-endian > ../little
         hashdeep -rl . > ../2
         hashdeep -r -c tiger,sha1 . > ../3
         all cksfv > ../a.sfv; cp ../a.sfv ../4",
    );
    let lists =
        "b3 1 2 3 a.sfv 4 little plain0 plain1 plain2 plain3 tagged0 tagged1 tagged2 tagged3";
    assert_each_checks(&world, &Vec::from_iter(lists.split(' ')), "damaged");
}

#[test]
#[ignore = "needs b3sum and xxhsum"]
fn nothing_is_called_damaged_on_a_guess() {
    let world = with_tree();
    world.shell(
        "cd src; b3sum Clips/long.mov | tee ../B3SUMS > ../1
         xxh128sum Clips/long.mov | tee ../a.xxh128 > ../2
         find . -type f -exec b2sum {} + > ../3",
    );
    assert_each_checks(&world, &["1", "2"], "doubtful");
    assert_each_checks(&world, &["B3SUMS", "a.xxh128"], "damaged");
    let run = world
        .run("prepare src --drive drive --expect 3")
        .exits(1)
        .says("does not name its function");
    assert!(run.blobs("failed").iter().all(|it| it["kind"] == "doubtful"));
}

#[test]
#[ignore = "needs gpg"]
fn a_signed_list_is_read_and_its_signature_is_said_to_be_unchecked() {
    let world = with_tree();
    world.shell(
        "trap 'gpgconf --kill gpg-agent' EXIT
         gpg -q --batch --passphrase '' --quick-generate-key test ed25519
         (cd src; find . -type f -exec sha256sum {} +) | gpg -q --clearsign > SHA256SUMS.asc
         head -n -8 SHA256SUMS.asc > cut
         echo 'd41d8cd98f00b204e9800998ecf8427e  unsigned' >> SHA256SUMS.asc",
    );
    assert_each_checks(&world, &["SHA256SUMS.asc"], "damaged");
    let run = world.run_plain("prepare src --drive drive --expect SHA256SUMS.asc");
    run.exits(0).says("Not checked: the PGP signature of SHA256SUMS.asc");
    world.run("prepare src --drive drive --expect cut").exits(2).says("cut short");
}

/// These programs do not run here, so other tools make the hashes.
#[test]
#[ignore = "needs xxhsum"]
fn the_forms_of_windows_and_of_mhl_1_are_read() {
    let world = with_tree();
    let hash = |tool: &str| {
        world
            .shell(&format!("{tool} < src/Clips/long.mov | grep -oE '[0-9a-f]{{8,}}'"))
            .trim()
            .to_owned()
    };
    let (md5, sha256, xxh3, xxh64) =
        (hash("md5sum"), hash("sha256sum").to_uppercase(), hash("xxhsum -H3"), hash("xxhsum -H1"));
    let pairs =
        |hex: &str| Vec::from_iter((0..hex.len()).step_by(2).map(|at| hex[at..at + 2].to_owned()));
    let reversed = String::from_iter(pairs(&xxh64).into_iter().rev());
    let decimal = u32::from_str_radix(&hash("xxhsum -H0"), 16).unwrap();
    let (path, done) =
        (r"D:\My files\src\Clips\long.mov", "CertUtil: -hashfile command completed successfully.");
    let mhl = |element: &str, value: &str| {
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<hashlist version=\"1.1\">\n<creatorinfo><name>A</name></creatorinfo>\n\
             <hash><file>Clips/long.mov</file><size>9</size><{element}>{value}</{element}></hash>\n\
             <hash><file>empty</file><null/></hash>\n</hashlist>"
        )
    };
    let green = |text: &str| format!("\x1b[32;1m{text}\x1b[0m");
    let lists = [
        format!(
            "\u{feff}; MD5 checksums created by TeraCopy\n; teracopy.com\n\n{} *Clips\\long.mov\n",
            md5.to_uppercase()
        ),
        format!(
            "; xxHash3-64 checksums created by TeraCopy\n; teracopy.com\n\n{xxh3} ?xxHash3-64*Clips\\long.mov\n"
        ),
        format!("SHA256 hash of {path}:\n{sha256}\n{done}\n"),
        format!("MD5 hash of file Clips\\long.mov:\n{}\n{done}\n", pairs(&md5).join(" ")),
        format!(
            "\nAlgorithm       Hash      Path\n---------       ----      ----\nSHA256          {sha256}   {path}  \n\n"
        ),
        format!(
            "\nAlgorithm : SHA256\nHash      : {sha256}\nPath      : {}\n            {}\n\n",
            &path[..20],
            &path[20..]
        ),
        format!(
            "#TYPE Microsoft.Powershell.Utility.FileHash\n\"Algorithm\",\"Hash\",\"Path\"\n\"SHA256\",\"{sha256}\",\"{path}\"\n"
        ),
        format!(
            "\n{}\n{}\nSHA256    {sha256} {path}\n",
            green("Algorithm Hash Path"),
            green("--------- ---- ----")
        ),
        format!(
            "\n{}MD5\n{}{md5}\n{}{path}\n",
            green("Algorithm : "),
            green("Hash      : "),
            green("Path      : ")
        ),
        format!("Path;Algorithm;Hash;;\n{path};MD5;{md5};;\n;;;;\n"),
        mhl("md5", &md5),
        mhl("xxhash64be", &xxh64),
        mhl("xxhash64", &reversed),
        mhl("xxhash64", &xxh64),
        mhl("xxhash", &decimal.to_string()),
    ];
    for list in lists {
        println!("{list}");
        world.write("list", list.replace('\n', "\r\n"));
        assert_each_checks(&world, &["list"], "damaged");
    }
    world.write("src/Clips/long.mov.sha256", format!("{sha256}\r\n"));
    world.remove("src/empty");
    assert_each_checks(&world, &["src/Clips/long.mov.sha256"], "damaged");

    for (list, cause) in [
        (format!("Algorithm Hash Path\nSHA256 {sha256} D:\\My fi...\n"), "Export-Csv"),
        (format!("SHA256 hash of {path}:\n"), "the hash that certutil prints"),
        (
            format!("; BLAKE2sp checksums created by TeraCopy\n{sha256} ?BLAKE2sp*a\n"),
            "BLAKE2sp is not supported",
        ),
        (sha256.clone(), "names no file"),
    ] {
        world.write("list", list);
        world.run("prepare src --drive drive --expect list").exits(2).says(cause);
    }
}
