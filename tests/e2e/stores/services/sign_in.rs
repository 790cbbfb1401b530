//! Azure's credentials from commands and token services, with stand-ins for all of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use super::{install, last_signer, slow_import};
use crate::stores::network::prepared;
use crate::support::*;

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
