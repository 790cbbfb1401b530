//! Credentials from commands, profiles and token services, with stand-ins for all of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use crate::stores::network::prepared;
use crate::support::*;

/// A world with so many blobs, so slow to send, that a credential is due for renewal meanwhile.
fn slow_import(world: World) -> (World, &'static str) {
    for number in 0..8 {
        world.write(&format!("src/{number}"), [number; 1000]);
    }
    world.ok("prepare src --drive drive --to BOX");
    (world, "import drive STORE --bwlimit 4000 --concurrency 1 -vv")
}

/// Puts a script on the path. `$n` counts its runs, and `calls` gets its arguments.
fn install(world: &mut World, name: &str, script: &str) {
    let script = format!("#!/bin/sh\necho \"$*\" >> calls; n=$(wc -l < calls)\n{script}\n");
    world.write(&format!("bin/{name}"), script);
    world.launcher.clear();
    world.shell(&format!("chmod +x bin/{name}; : > calls"));
    let path = format!("PATH={}:/usr/bin:/bin", world.path("bin").display());
    world.launcher = vec!["env".into(), path];
}

/// Azurite takes tokens only over HTTPS, so a proxy swaps the good ones for a SAS.
fn azure_by_token(
    world: &mut World,
    is_good: impl Fn(&str, &Seen) -> bool + Send + 'static,
) -> Proxy {
    let sas = world.python("container(create=True); print(sas('rwl'))");
    let proxy = world.proxy(move |seen| {
        let token = seen.header("authorization").and_then(|it| it.strip_prefix("Bearer "));
        if !token.is_some_and(|token| is_good(token, seen)) {
            return Action::error(401, "InvalidAuthenticationInfo");
        }
        let joint = if seen.target.contains('?') { '&' } else { '?' };
        let (old, new) = (seen.target.clone(), format!("{}{joint}{sas}", seen.target));
        Action::edit_request(move |head| without(&head.replacen(&old, &new, 1), &["authorization"]))
    });
    let endpoint = format!("BlobEndpoint=http://127.0.0.1:{}/{ACCOUNT}", proxy.port);
    world.set("AZURE_STORAGE_CONNECTION_STRING", &endpoint);
    proxy
}

fn last_signer(proxy: &Proxy) -> String {
    proxy.passed().last().unwrap().header("authorization").unwrap().to_owned()
}

#[test]
#[ignore = "needs Azurite"]
fn az_login_gives_tokens_for_as_long_as_the_job_takes() {
    let (mut world, import) = slow_import(World::new(Kind::Azure));
    let proxy = azure_by_token(&mut world, |token, _| token.starts_with("hunter"));
    install(&mut world, "az", "echo \"ERROR: Please run 'az login'\" >&2; exit 1");
    world.run(import).exits(2).says("run 'az login'");

    let print = r#"echo "{\"accessToken\": \"hunter$n\", \"expires_on\": $(($(date +%s) + 1))}""#;
    install(&mut world, "az", print);
    assert!(!world.ok(import).mentions("hunter"));
    world.assert_store_is("src");
    assert!(world.text("calls").contains("--resource https://storage.azure.com/"));
    assert_ne!(last_signer(&proxy), "Bearer hunter1");
}

#[test]
#[ignore = "needs Azurite"]
fn az_under_a_managed_identity_is_not_told_the_tenant() {
    let mut world = prepared(World::new(Kind::Azure));
    let _proxy = azure_by_token(&mut world, |token, _| token == "hunter");
    world.set("AZURE_TENANT_ID", "contoso");
    let script = r#"case "$*" in
        *--tenant*) echo "ERROR: Tenant shouldn't be specified for managed identity account" >&2; exit 1;;
        *) echo '{"accessToken": "hunter"}';;
    esac"#;
    install(&mut world, "az", script);
    world.ok("import drive STORE");
    world.assert_store_is("src");
}

#[test]
#[ignore = "needs Azurite"]
fn a_token_outlives_its_service_and_its_end_is_blamed_on_that() {
    let (mut world, import) = slow_import(World::new(Kind::Azure));
    let is_valid = Arc::new(AtomicBool::new(true));
    let validity = is_valid.clone();
    // It lasts for two more writes, so that the job has begun however slowly it starts.
    let late_writes = AtomicUsize::new(0);
    let _proxy = azure_by_token(&mut world, move |_, seen| {
        validity.load(SeqCst) || seen.method != "PUT" || late_writes.fetch_add(1, SeqCst) < 2
    });
    // A token with under five minutes left is renewed at every chance.
    let once = |after: Box<dyn Fn() + Send>| {
        let mut is_up = true;
        move |_: &Seen| {
            if std::mem::take(&mut is_up) {
                return Action::Answer(200, r#"{"access_token": "t", "expires_in": 200}"#.into());
            }
            after();
            Action::Answer(503, String::new())
        }
    };
    let authority = Proxy::start(0, once(Box::new(|| {})));
    world.set("AZURE_AUTHORITY_HOST", &format!("http://127.0.0.1:{}", authority.port));
    for name in ["AZURE_TENANT_ID", "AZURE_CLIENT_ID", "AZURE_CLIENT_SECRET"] {
        world.set(name, "x");
    }
    world.ok(import);
    world.assert_store_is("src");

    authority.set_rule(once(Box::new(move || is_valid.store(false, SeqCst))));
    let run = world
        .run(&format!("{import} --retries 1 --no-skip-identical"))
        .exits(1)
        .says("cannot be renewed");
    assert_eq!(run.summary()["stopped"]["reason"], "unavailable");
}

#[test]
#[ignore = "needs Azurite"]
fn app_service_gives_its_identity_at_its_own_endpoint() {
    let (mut world, _) = slow_import(World::new(Kind::Azure));
    let _proxy = azure_by_token(&mut world, |token, _| token == "granted");
    let identity = Proxy::start(0, |seen| match seen.header("x-identity-header") {
        Some("proof") => {
            Action::Answer(200, r#"{"access_token": "granted", "expires_on": "4000000000"}"#.into())
        }
        _ => Action::Answer(401, String::new()),
    });
    world.set("IDENTITY_ENDPOINT", &format!("http://127.0.0.1:{}/token", identity.port));
    world.set("IDENTITY_HEADER", "proof");
    // Should the endpoint ever be ignored, a request for any other host ends at a closed port.
    world.set("http_proxy", "http://127.0.0.1:1");
    world.set("no_proxy", "127.0.0.1");
    world.ok("import drive STORE --instance-credentials");
    world.assert_store_is("src");
}

/// A world in which only the profile `lab` leads to the store.
fn with_profile() -> (World, Proxy, &'static str) {
    let (mut world, import) = slow_import(World::on_s3_server("UNSIGNED_MOTO"));
    let proxy = world.proxy(|_| Action::Pass);
    world.variables.retain(|name, _| !name.starts_with("AWS_"));
    world.set("AWS_PROFILE", "lab");
    // Should the profile's endpoint ever be ignored, a request for Amazon ends at a closed port.
    world.set("https_proxy", "http://127.0.0.1:1");
    (world, proxy, import)
}

fn configure(world: &World, proxy: &Proxy, settings: &str) {
    let services = format!(
        "[services mine]\ns3 =\n  endpoint_url = http://127.0.0.1:{}\nsts =\n  endpoint_url = http://127.0.0.1:1",
        proxy.port
    );
    world.write(".aws/config", format!("[profile lab]\nservices = mine\n{settings}\n{services}"));
}

const PRINT_KEYS: &str = r#"echo "{\"Version\": 1, \"AccessKeyId\": \"key$n\", \"SecretAccessKey\": \"hunter2\",
    \"SessionToken\": \"hunter3\", \"Expiration\": \"$(date -u -d '1 second' +%FT%T+00:00)\"}""#;

#[test]
#[ignore = "needs moto"]
fn a_credential_process_is_run_again_and_may_fail_for_a_while() {
    let (mut world, proxy, import) = with_profile();
    configure(&world, &proxy, "credential_process = keys 'a b'");
    install(&mut world, "keys", &format!("test $n -le 2 || exit 1\n{PRINT_KEYS}"));
    assert!(!world.ok(import).mentions("hunter"));
    world.assert_store_is("src");
    assert!(world.text("calls").starts_with("a b\na b\na b\n"));
    assert!(last_signer(&proxy).contains("Credential=key2/"));

    for script in ["echo hunter2", "echo locked hunter2hunter2hunter2 >&2; exit 3"] {
        install(&mut world, "keys", script);
        let run = world.run(import).exits(2).says("the credential_process of the AWS profile lab");
        assert!(!run.mentions("hunter") && run.mentions("locked") == script.contains("locked"));
    }
}

#[test]
#[ignore = "needs moto"]
fn roles_and_single_sign_on_go_through_the_aws_cli_and_never_use_the_plain_keys() {
    let (mut world, proxy, _) = with_profile();
    world.write(".aws/credentials", "[lab]\naws_access_key_id = plain\naws_secret_access_key = x");
    for settings in ["role_arn = arn:aws:iam::1:role/r\nsource_profile = lab", "sso_session = s"] {
        configure(&world, &proxy, settings);
        world.launcher = vec!["env".into(), "PATH=/nowhere".into()];
        world.run("import drive STORE").exits(2).says("needs the AWS CLI");
        install(&mut world, "aws", PRINT_KEYS);
        world.ok("import drive STORE");
        assert!(last_signer(&proxy).contains("Credential=key"));
        let call = "configure export-credentials --profile lab --format process\n";
        assert!(world.text("calls").starts_with(call));
    }
}

#[test]
#[ignore = "needs moto"]
fn a_profile_that_would_be_misread_is_refused_by_cause() {
    let (world, proxy, _) = with_profile();
    world.write(".aws/credentials", "[lab]\naws_access_key_id = plain\naws_secret_access_key = x");
    for (config, cause) in [
        ("[profile lab]\nservices = absent", "names [services absent]"),
        ("[profile lab]\ns3 =\n  endpoint_url = http://127.0.0.1:1", "only a plugin"),
        ("[profile lab]\nendpoint_url = 127.0.0.1:1", "the endpoint_url of the AWS profile lab"),
        ("[profile lab]\nregion = eu-west-1 # Ireland", "the region of the AWS profile lab"),
        ("[lab]\nendpoint_url = http://127.0.0.1:1", "only as [profile lab]"),
        ("[profile lab]\nhunter2", "not valid at line 2"),
    ] {
        world.write(".aws/config", config);
        assert!(!world.run("import drive STORE").exits(2).says(cause).mentions("hunter2"));
    }
    assert!(proxy.passed().is_empty());
}
