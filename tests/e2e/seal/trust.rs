//! Signatures, checked by OpenSSH alone and by `--trust`.

use super::*;

on_every_store!(
    #[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
    a_forged_blob_is_never_committed
);

const IMPORT: &str = "import drive STORE --trust ann.allowed";

/// One of two messages with the same MD5, as Wang and Yu published them in 2004.
const TWIN: &str = "d131dd02c5e6eec4693d9a0698aff95c2fcab58712467eab4004583eb8fb7f89\
                    55ad340609f4b30283e488832571415a085125e8f7cdc99fd91dbdf280373c5b\
                    d8823e3156348f5bae6dacd436c919c6dd53e2b487da03fd02396306d248cda0\
                    e99f33420f577ee8ce54b67080a80d1ec69821bcb6a8839396f9652b6ff72a70";
/// The other has the top bit of these bytes inverted.
const DIFFERENCES: [usize; 6] = [19, 45, 59, 83, 109, 123];

fn signed(world: World) -> World {
    world.write("src/a.txt", "some text");
    world.write("src/long", random_bytes(1, 9 * MIB));
    world.make_key("ann", "");
    world.ok(&format!("{PREPARE} --seal --sign ann"));
    world
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_recipient_needs_only_openssh() {
    let world = signed(World::local());
    let said = world.shell(
        "cd drive; sha256sum -c SHA256SUMS
         ssh-keygen -Y verify -f ../ann.allowed -I ann@example.com -n drivelift -s SHA256SUMS.sig < SHA256SUMS",
    );
    assert!(said.contains("Good \"drivelift\" signature for ann@example.com"));
    let signer = world.ok("verify drive --trust ann.allowed").summary()["signers"][0].clone();
    assert!(
        signer["principal"] == "ann@example.com" && said.contains(signer["key"].as_str().unwrap())
    );
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_key_may_have_a_passphrase_or_live_in_an_agent() {
    let mut world = World::local();
    world.write("src/a", "data");
    world.ok(COPY);
    world.make_key("ann", "hunter2");
    world.shell("echo '#!/bin/sh\ncat passphrase' > ask; chmod +x ask; echo wrong > passphrase");
    world.set("SSH_ASKPASS", &world.path("ask").display().to_string());
    world.set("SSH_ASKPASS_REQUIRE", "force");
    world.run("seal drive --sign ann").exits(1).says("passphrase");
    assert!(!world.path("drive/SHA256SUMS").exists());
    world.write("passphrase", "hunter2");
    assert!(!world.ok("seal drive --sign ann -vv").mentions("hunter2"));
    world.ok("verify drive --trust ann.allowed");

    world.make_key("bob", "");
    world.shell("ssh-agent sh -ec 'ssh-add -q bob; rm bob; $DRIVELIFT seal drive --sign bob.pub'");
    world.ok("verify drive --trust bob.allowed");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_missing_foreign_or_broken_signature_is_refused_before_any_write() {
    let world = signed(World::local());
    world.make_key("eve", "");
    world.shell("cp -a drive whole");
    for tampering in [
        "rm drive/SHA256SUMS.sig",
        "$DRIVELIFT seal drive --sign eve",
        "sed -i '3y/ABCDEFGHabcdefgh/BCDEFGHAbcdefgha/' drive/SHA256SUMS.sig",
        "sed -i '$d' drive/SHA256SUMS",
        "cd drive; rm SHA256SUMS.sig; ssh-keygen -Y sign -n file -f ../ann SHA256SUMS",
        "sed -i 's|/a.txt<|/b.txt<|' drive/DriveManifest.xml",
        "$DRIVELIFT prepare eve.pub --drive drive --to BOX --seal",
        "cd drive; rm -r SHA256SUMS* DriveManifest.files/parity DriveManifest.files/seal.json",
    ] {
        world.shell(&format!("rm -r drive; cp -a whole drive; {tampering}"));
        for line in ["import whole drive STORE", "verify drive"] {
            let run = world.run(&format!("{line} --trust ann.allowed")).exits(1);
            assert_eq!(run.summary()["stopped"]["reason"], "untrusted", "{tampering}");
        }
        assert!(!world.path("store").exists(), "{tampering}");
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn trusted_keys_never_come_from_the_drive() {
    let world = signed(World::local());
    world.shell("cp ann.allowed drive/keys; ln -s drive/keys in; ln -s ../ann.allowed drive/out");
    for list in ["drive/keys", "in", "drive/out", "src/../drive/keys"] {
        world.run(&format!("import drive STORE --trust {list}")).exits(2).says("lies on the drive");
    }
    world.shell("cd drive; $DRIVELIFT verify . --trust ../ann.allowed");
    world.run("verify drive --trust ann.pub").exits(2).says("needs a name and then a public key");

    let saved_on_windows = format!("\u{feff}# keys\r\n{}\r\n", world.text("ann.allowed").trim());
    world
        .write("utf16", Vec::from_iter(saved_on_windows.encode_utf16().flat_map(u16::to_le_bytes)));
    world.ok("verify drive --trust utf16");
}

/// The forger swaps blocks for others with the same MD5, makes the parity anew, and puts the signed
/// sums back.
fn a_forged_blob_is_never_committed(world: World) {
    let write = |folder: &str, twin: &[u8]| {
        let tail = |length| [twin, &vec![1; length - twin.len()]].concat();
        world.write(&format!("{folder}/short"), twin);
        world.write(&format!("{folder}/long"), [random_bytes(1, 8 * MIB), tail(5000)].concat());
        world.write(&format!("{folder}/disk.vhd"), tail(1024));
    };
    let mut twin = hex::decode(TWIN).unwrap();
    write("src", &twin);
    world.write("src/honest", random_bytes(2, 9 * MIB));
    world.make_key("ann", "");
    world.ok(&format!("{PREPARE} --seal --sign ann"));
    world.shell("cp -a drive genuine");
    DIFFERENCES.iter().for_each(|&index| twin[index] ^= 0x80);
    write("drive/BOX", &twin);
    world.ok("seal drive");
    world.shell("cp genuine/SHA256SUMS* drive");

    let run = world.run(IMPORT).exits(1).says("SHA-256");
    assert_eq!((run.count("failed"), world.names()), (3, vec!["honest".to_owned()]));
    assert_eq!(world.run("verify drive --trust ann.allowed").exits(1).count("blobs"), 1);

    // Without trust the forgery passes, and leaves blocks that have all the right MD5s.
    world.ok("import drive STORE --disposition overwrite");
    let verify = "verify genuine --store STORE --trust ann.allowed";
    assert_eq!(world.run(verify).exits(1).count("failed"), 3);
    world.ok("import genuine STORE --trust ann.allowed --disposition overwrite");
    world.assert_store_is("src");
    world.ok(verify);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn damage_heals_under_trust_and_a_repair_keeps_the_signature() {
    let world = signed(World::local());
    world.spoil("drive/BOX/long", 5 * MIB, 9000);
    world.spoil("drive/SHA256SUMS", 70, 50);
    world.shell("cd drive; rm DriveManifest.xml */manifest.xml */??/*.xml");
    assert_eq!(world.ok(IMPORT).count("healed"), 2);
    world.assert_store_is("src");

    world.spoil("drive/SHA256SUMS.sig", 0, 50);
    world.spoil(&format!("{PARITY}/000001.b"), 0, 50);
    world.ok("repair drive drive");
    world.ok("verify drive --trust ann.allowed");
    assert_eq!(world.parity_files(), ["000003.a", "000003.b", "000004.a", "000004.b"]);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn under_trust_a_store_does_not_pass_on_its_bytes_alone() {
    let world = signed(World::local());
    world.ok(IMPORT);
    world.shell("cd drive; rm -r */parity */??/*.xml");
    world.ok("verify drive --store STORE").says("only the bytes were compared");
    assert_eq!(
        world.run("verify drive --store STORE --trust ann.allowed").exits(1).count("failed"),
        1
    );
}
