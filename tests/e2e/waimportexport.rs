//! The command lines of Microsoft's tool.

use manifest_core::BlobKind;

use crate::support::*;

const BITLOCKER_KEY: &str = "111111-222222-333333-444444-555555-666666-777777-888888";
const DRIVE_SET: &str =
    "DriveLetter,FormatOption,SilentOrPromptOnFormat,Encryption,ExistingBitLockerKey";

/// Runs a command line, and checks that no key is in its output or in the `/j:` file.
#[track_caller]
fn run(world: &World, line: &str) -> Output {
    let line = line.replace("BITLOCKER", BITLOCKER_KEY).replace("KEY", LOOPBACK_KEY);
    let output = world.run_plain(&line);
    let journal = std::fs::read_to_string(world.path("j.jrn")).unwrap_or_default();
    for key in [BITLOCKER_KEY, LOOPBACK_KEY] {
        assert!(!output.mentions(key) && !journal.contains(key), "{output:?} {journal}");
    }
    output
}

fn listed(world: &World, drive: &str) -> Vec<String> {
    let mut names = world.listed(drive);
    names.sort();
    names
}

/// Writes a driveset.csv, as Excel saves one.
fn drive_set(world: &World, name: &str, drives: &[&str]) {
    let mut text = format!("\u{feff}{DRIVE_SET}\r\n");
    for drive in drives {
        text +=
            &format!("{drive},AlreadyFormatted,SilentMode,AlreadyEncrypted,{BITLOCKER_KEY}\r\n");
    }
    world.write(name, text);
}

#[test]
fn later_sessions_find_the_drive_through_the_journal() {
    let world = World::local();
    world.write("video/drama/a.mp4", "a");
    world.write("one.iso", random_bytes(1, 1024));
    world.write("metadata.xml", "<Metadata><Owner>Ada</Owner></Metadata>");
    run(&world, "PrepImport /j:j.jrn /id:Video /logdir:logs /sk:KEY /t:drive /bk:BITLOCKER /srcdir:video /dstdir:video/ /MetadataFile:metadata.xml /Disposition:overwrite")
        .exits(0)
        .says("drivelift prepare ")
        .says("can see the value of /sk:")
        .says("/bk: is not used")
        .says("not Microsoft's journal");
    assert!(world.text("j.jrn").contains("not a WAImportExport journal"));
    run(&world, "prepimport /J:j.jrn /ID:Disc /SRCFILE:one.iso /DstBlob:favorite/discs/two.iso /blobtype:pageblob /SilentMode")
        .exits(0);

    assert_eq!(listed(&world, "drive"), ["favorite/discs/two.iso", "video/drama/a.mp4"]);
    let kinds: Vec<_> = world.manifest("drive").iter().map(|blob| blob.content.kind()).collect();
    assert_eq!(kinds, [BlobKind::Block, BlobKind::Page]);
    // That needs the first session's key in the manifest.
    world.ok("validate drive --for import");
    assert!(world.text("drive/DriveManifest.xml").contains(">overwrite<"));
    let sessions = run(&world, "PrepImport /j:j.jrn /ListCopySessions").exits(0);
    assert_eq!(sessions.stdout, "Video: finished\nDisc: finished\n");
    run(&world, "PrepImport /j:j.jrn /ListDrives").exits(0).says("drive");
    run(&world, "PrepImport /j:j.jrn /AbortSession").exits(2).says("no unfinished session");

    world.rename("drive", "elsewhere");
    let again = "PrepImport /j:j.jrn /srcdir:video /dstdir:again/";
    run(&world, again).exits(2).says("has no manifest");
    assert!(!world.path("drive").exists());
    run(&world, &format!("{again} /t:elsewhere")).exits(0);
    assert_eq!(world.listed("elsewhere").len(), 3);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn the_printed_command_does_the_same() {
    let world = World::local();
    world.write("it's/a", "a");
    let output =
        run(&world, "PrepImport /j:j.jrn /t:drive /srcdir:it's /dstdir:box/in/ /enablecontentmd5");
    // The creator has the drive's key, which is random.
    let manifest = || {
        let text = world.text("drive/DriveManifest.xml");
        String::from_iter(text.lines().filter(|line| !line.contains("<ClientCreator>")))
    };
    let first = manifest();
    world.remove("drive");
    world.shell(&output.stdout.lines().next().unwrap().replacen("drivelift", "$DRIVELIFT", 1));
    assert_eq!(manifest(), first);
}

#[test]
fn skipwrite_lists_the_drive_or_a_part_of_it_and_copies_nothing() {
    let world = World::local();
    for name in [
        "whole/a",
        "whole/in/b",
        "part/data/DriveManifest.xml",
        "part/data/in/b",
        "part/c",
        "part/d",
    ] {
        world.write(name, name);
    }
    run(&world, "PrepImport /j:j.jrn /id:session#1 /t:whole /bk:BITLOCKER /srcdir:whole /dstdir:box/ /blobtype:BlockBlob /skipwrite").exits(0);
    assert_eq!(listed(&world, "whole"), ["box/a", "box/in/b"]);

    let folder = "PrepImport /j:part.jrn /t:part /srcdir:part/data /dstdir:box/ /skipwrite";
    run(&world, folder).exits(0);
    run(&world, "PrepImport /j:part.jrn /srcfile:part/c /dstblob:box/e /skipwrite").exits(0);
    world.write("part/data/new", "new");
    run(&world, folder).exits(0);
    assert_eq!(listed(&world, "part"), ["box/DriveManifest.xml", "box/e", "box/in/b", "box/new"]);
    assert!(!world.path("part/box").exists());
    world.ok("import part store");
    assert_eq!(
        (world.text("store/box/e"), world.text("store/box/in/b")),
        ("part/c".into(), "part/data/in/b".into())
    );

    let skip = "PrepImport /t:part /dstdir:box/ /skipwrite";
    run(&world, &format!("{skip} /j:j.jrn /srcdir:whole")).exits(2).says("is not on the drive");
    run(&world, &format!("{skip} /j:j.jrn /srcdir:part/.drivelift"))
        .exits(2)
        .says("drivelift's own");
    run(&world, &format!("{skip} /j:part/j.jrn /srcdir:part"))
        .exits(2)
        .says("name a file elsewhere");
}

#[test]
fn a_session_of_a_dataset_goes_on_with_more_drives() {
    let world = World::local();
    world.write("src/a", "a");
    world.write(
        "dataset.csv",
        "BasePath,DstBlobPathOrPrefix,BlobType\nsrc/,box/,BlockBlob\nlate,box/late,BlockBlob\n",
    );
    drive_set(&world, "one.csv", &["one"]);
    drive_set(&world, "two.csv", &["two"]);
    run(&world, "PrepImport /j:j.jrn /id:first /InitialDriveSet:one.csv /DataSet:dataset.csv")
        .exits(2);
    run(&world, "PrepImport /j:j.jrn /ListCopySessions").says("first: unfinished");
    world.write("late", "late");
    run(&world, "PrepImport /j:j.jrn /id:first /ResumeSession").exits(0);
    assert_eq!(listed(&world, "one"), ["box/a", "box/late"]);

    let more = run(&world, "PrepImport /j:j.jrn /id:first /AdditionalDriveSet:two.csv").exits(0);
    assert_eq!(more.stdout.matches("--drive ").count(), 2);
    world.remove("late");
    run(&world, "PrepImport /j:j.jrn /ResumeSession").exits(2);
    run(&world, "PrepImport /j:j.jrn /AbortSession").exits(0).says("first is forgotten");
    assert_eq!(world.listed("one").len(), 2);
}

#[test]
fn a_drive_that_is_not_in_its_place_stops_a_later_session() {
    let world = World::local();
    world.write("src/a", "a");
    world.ok("prepare src --drive two --to box");
    world.ok("prepare src --drive strangers --to box");
    world.write("more/b", "b");
    drive_set(&world, "set.csv", &["one", "two"]);
    run(&world, "PrepImport /j:j.jrn /InitialDriveSet:set.csv /srcdir:more /dstdir:box/").exits(0);
    assert_eq!(world.listed("one"), ["box/b"]);

    // The other drive of the set is still there.
    let later = "PrepImport /j:j.jrn /srcdir:more /dstdir:later/";
    world.rename("one", "unplugged");
    run(&world, later).exits(2).says("one has no manifest");
    assert!(!world.path("one").exists());
    world.rename("strangers", "one");
    run(&world, later).exits(2).says("has the id strangers, and not one");
    assert_eq!(world.listed("one"), ["box/a"]);

    world.remove("one");
    world.rename("unplugged", "one");
    run(&world, later).exits(0);
    assert_eq!(listed(&world, "one"), ["box/b", "later/b"]);
}

#[test]
fn a_resumed_session_is_the_one_that_was_named_or_left_unfinished() {
    let world = World::local();
    let start = |id: &str| {
        world.write(&format!("{id}.csv"), format!("BasePath,DstBlobPathOrPrefix\n{id},box/{id}\n"));
        run(&world, &format!("PrepImport /j:j.jrn /t:drive /id:{id} /DataSet:{id}.csv"))
    };
    for id in ["one", "two", "three", "four"] {
        start(id).exits(2);
        world.write(id, id);
    }
    world.write("five", "five");
    start("five").exits(0).says("the session one is unfinished");

    run(&world, "PrepImport /j:j.jrn /id:one /ResumeSession").exits(0);
    assert_eq!(listed(&world, "drive"), ["box/five", "box/one"]);
    run(&world, "PrepImport /j:j.jrn /id:two /AbortSession").exits(0).says("two is forgotten");
    run(&world, "PrepImport /j:j.jrn /id:two /AbortSession").exits(2);
    run(&world, "PrepImport /j:j.jrn /ResumeSession").exits(0);
    assert_eq!(listed(&world, "drive"), ["box/five", "box/four", "box/one"]);
    assert!(!start("three").exits(0).mentions("unfinished"));

    run(&world, "PrepImport /j:j.jrn /id:six /ResumeSession").exits(2).says("none with that /id:");
    assert_eq!(
        run(&world, "PrepImport /j:j.jrn /ListCopySessions").stdout,
        "one: finished\nthree: finished\nfour: finished\nfive: finished\n"
    );
}

#[test]
fn what_cannot_be_done_is_refused_before_anything_is_written() {
    let world = World::local();
    world.write("src/a", "a");
    for (name, row) in [
        ("format", "drive,Format,SilentMode,Encrypt,".to_owned()),
        ("encrypt", "drive,AlreadyFormatted,SilentMode,Encrypt,".to_owned()),
        ("shifted", format!("drive,AlreadyFormatted,SilentMode,{BITLOCKER_KEY}")),
    ] {
        world.write(&format!("{name}.csv"), format!("{DRIVE_SET}\n{row}\n"));
    }
    let before = world.files(".");
    let start = "PrepImport /j:j.jrn /srcdir:src /dstdir:box/";
    for (rest, advice) in [
        ("/t:drive /format /sk:KEY", "format the disk as NTFS"),
        ("/t:drive /ENCRYPT", "turn BitLocker on"),
        ("/InitialDriveSet:format.csv", "row 2: drivelift cannot do Format"),
        ("/InitialDriveSet:encrypt.csv", "then write AlreadyEncrypted"),
        ("/InitialDriveSet:shifted.csv", "column Encryption"),
        ("/t:drive /sk: KEY", "argument 6"),
        ("/t:drive /KEY", "argument 5"),
        ("/t:drive /sk:KEY!", "/sk: is refused"),
        ("/t:drive /csas:KEY", "/csas: is refused"),
        ("/t:drive /skey:KEY", "/skey is not a flag"),
        ("/t:drive /skipwrite:no", "takes no value"),
        ("/t:drive /T:other", "given twice"),
        ("/t:drive /BlobType:File", "BlockBlob or PageBlob"),
        ("/t:drive /Disposition:newest", "invalid value 'newest'"),
        ("", "name the drive"),
    ] {
        run(&world, &format!("{start} {rest}")).exits(2).says(advice);
    }
    if !cfg!(windows) {
        run(&world, &format!("{start} /t:x")).exits(2).says("name the folder");
    }
    let mut run_on = world.command(binary());
    run_on.args(["PrepImport", "/j:j.jrn", &format!("/srcdir:my files\" /sk:{LOOPBACK_KEY}")]);
    assert!(!Running::start(run_on).wait().exits(2).says("closing quote").mentions(LOOPBACK_KEY));
    run(&world, "Unlock /bk:BITLOCKER /driveLetter:x").exits(2).says("manage-bde");
    run(&world, "prepare src --drive drive --to box /sk:KEY").exits(2).says("from the environment");
    assert_eq!(world.files("."), before);
    assert!(!world.path("drive").exists());
}

#[test]
fn no_other_file_is_taken_for_the_journal() {
    let world = World::local();
    world.write("src/a", "a");
    let microsofts = format!(
        "[BeginUpdateRecord][2016/11/01 21:22:25.379][Type:NewJournalFile]\nStorageAccountKey: {LOOPBACK_KEY}\n"
    );
    let utf16: Vec<_> = microsofts.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [microsofts.as_bytes(), &utf16, b"{}"] {
        world.write("real.jrn", bytes);
        run(&world, "PrepImport /j:real.jrn /t:drive /srcdir:src /dstdir:box/")
            .exits(2)
            .says("name a new file");
        assert_eq!(world.read("real.jrn"), bytes);
    }
    assert!(!world.path("drive").exists());
}

/// Only the command line has the right key.
fn served() -> World {
    let mut world = World::new(Kind::Served);
    world.write("src/a", random_bytes(1, 5 * MIB));
    world.write("src/b", "b");
    world.ok("prepare src --drive drive --to BOX --no-seal");
    world.flip("drive/BOX/a", 7);
    world.run("import drive STORE --log log.xml").exits(1);
    let wrong =
        world.variables["AZURE_STORAGE_CONNECTION_STRING"].replace(LOOPBACK_KEY, "d3Jvbmc=");
    world.set("AZURE_STORAGE_CONNECTION_STRING", &wrong);
    world
}

#[test]
fn both_repairs_and_the_preview_use_the_key_that_they_are_given() {
    let world = served();
    let account = "/sn:myaccount /sk:KEY";
    let repair = format!("RepairImport /r:x.rep {account} /CopyLogFile:log.xml");
    run(&world, &format!("{repair} /d:src")).exits(2).says("/ManifestFile:");
    run(&world, &format!("{repair} /d:src;drive /bk:BITLOCKER"))
        .exits(0)
        .says("drivelift repair import azure://myaccount");
    world.assert_store_is("src");

    let repair = format!("repairexport /r:x.rep /d:drive {account} /CopyLogFile:log.xml");
    run(&world, &repair).exits(0).says("drivelift repair drive drive --store");
    world.assert_same_files("src", "drive/BOX");
    world.flip("drive/BOX/b", 0);
    run(&world, &format!("{repair} /ManifestFile:drive/DriveManifest.xml")).exits(0);
    world.assert_same_files("src", "drive/BOX");

    world.write("list.xml", "<BlobList><BlobPathPrefix>/</BlobPathPrefix></BlobList>");
    let preview = "PreviewExport /ExportBlobListFile:list.xml /DriveSize:1.5TB /sn:myaccount";
    run(&world, &format!("{preview} /sk:KEY /Cloud:Public")).exits(0).says("2 blobs");
    run(&world, preview).exits(2);
    run(&world, &format!("{preview} /Cloud:China")).exits(2).says("AZURE_STORAGE_ENDPOINT");
}

#[test]
#[ignore = "needs Azurite"]
fn a_container_sas_goes_into_the_manifest_and_reaches_the_store() {
    let mut world = World::new(Kind::Azure);
    let token = world.python("container(create=True); print(sas('rwl'))");
    let endpoint = format!("BlobEndpoint=http://127.0.0.1:{}/{ACCOUNT}", world.port);
    world.set("AZURE_STORAGE_CONNECTION_STRING", &endpoint);
    world.write("src/a", "a");
    let signature = token.split("sig=").nth(1).unwrap().split('&').next().unwrap();
    let with_sas = |line: &str| {
        let mut command = world.command(binary());
        command.args(world.words(line)).arg(format!("/csas:{}?{token}", world.container));
        assert!(!Running::start(command).wait().exits(0).mentions(signature));
    };
    with_sas("PrepImport /j:j.jrn /t:drive /srcdir:src /dstdir:BOX/");
    assert!(!world.text("j.jrn").contains(signature));
    world.ok("import drive STORE");

    world.write(
        "list.xml",
        format!("<BlobList><BlobPath>{}/a</BlobPath></BlobList>", world.container),
    );
    with_sas("PreviewExport /sn:myaccount /ExportBlobListFile:list.xml /DriveSize:500GB");
}

/// As the first version of the format wrote it. It must never be changed.
#[test]
fn a_journal_of_format_1_resumes_its_session() {
    let world = World::local();
    world.write("src/a", "a");
    world.write(
        "j.jrn",
        r#"{"note": "Written by drivelift. This is not a WAImportExport journal, and Azure will not accept it.",
            "format": 1, "drives": ["drive"],
            "sessions": [{"id": "one", "arguments": ["src", "--to", "box/"], "is_finished": false}]}"#,
    );
    run(&world, "PrepImport /j:j.jrn /ResumeSession").exits(0);
    assert_eq!(world.listed("drive"), ["box/a"]);
}

#[test]
fn a_journal_without_fingerprints_still_refuses_an_empty_mount_point() {
    let world = World::local();
    world.write("src/a", "a");
    run(&world, "PrepImport /j:j.jrn /t:drive /srcdir:src /dstdir:box/").exits(0);
    let mut journal: serde_json::Value = serde_json::from_str(&world.text("j.jrn")).unwrap();
    journal.as_object_mut().unwrap().remove("fingerprints").unwrap();
    world.write("j.jrn", journal.to_string());

    let later = "PrepImport /j:j.jrn /srcdir:src /dstdir:later/";
    world.rename("drive", "unplugged");
    run(&world, later).exits(2).says("drive has no manifest");
    world.rename("unplugged", "drive");
    run(&world, later).exits(0);
    assert_eq!(listed(&world, "drive"), ["box/a", "later/a"]);
}

/// As format 1 is written with fingerprints. It must never be changed.
#[test]
fn a_journal_with_fingerprints_knows_its_drive() {
    let world = World::local();
    world.write("src/a", "a");
    world.write(
        "j.jrn",
        r#"{"note": "Written by drivelift. This is not a WAImportExport journal, and Azure will not accept it.",
            "format": 1, "drives": ["drive"],
            "fingerprints": {"drive": {"volume": null, "drive_id": "D1"}},
            "sessions": [{"id": "one", "arguments": ["src", "--to", "box/"], "is_finished": false}]}"#,
    );
    run(&world, "PrepImport /j:j.jrn /ResumeSession").exits(2).says("has no manifest");
    world.ok("prepare src --drive drive --to first --drive-id D1");
    run(&world, "PrepImport /j:j.jrn /ResumeSession").exits(0);
    assert_eq!(listed(&world, "drive"), ["box/a", "first/a"]);
}
