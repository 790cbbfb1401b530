//! The chosen profile of AWS's files, and the settings that come from it or from the variables.

use std::io;
use std::path::{Path, PathBuf};

use transfer_engine::backend::Result;
use url::Url;

use super::config_file::{Sections, Settings, nested, parse};
use crate::transport::{misconfigured, parse_endpoint};
use crate::variables::Variables;

pub(super) struct Profile<'a> {
    pub variables: &'a Variables,
    pub name: &'a str,
    /// Its section in the config file.
    pub config: Settings,
    /// Its section in the credentials file, which overrides that.
    pub credentials: Settings,
    pub config_file: Sections,
    pub credentials_file: Sections,
}

impl<'a> Profile<'a> {
    pub fn load(variables: &'a Variables) -> Result<Self> {
        let chosen = first_named(variables, &["AWS_PROFILE", "AWS_DEFAULT_PROFILE"]);
        let name = chosen.map_or("default", |(_, name)| name);
        let sections = read(variables, "AWS_CONFIG_FILE", "config")?;
        let keys = read(variables, "AWS_SHARED_CREDENTIALS_FILE", "credentials")?;
        let is_ours = |title: &str| is_profile(title, name);
        let config = sections.iter().rfind(|(title, _)| is_ours(title));
        let credentials = keys.iter().find(|(title, _)| title == name);
        let is_found = config.is_some() || credentials.is_some();

        // The CLI passes over a section with the other file's kind of title, but the user meant it.
        let in_config = sections.iter().find(|(title, _)| title == name && !is_ours(title));
        let in_keys = keys.iter().find(|(title, _)| is_titled(title, "profile", name));
        for (stray, file, right) in [
            (in_config, "config", format!("profile {name}")),
            (in_keys, "credentials", name.into()),
        ] {
            if let Some((title, settings)) = stray
                && (!is_found || settings.contains_key("endpoint_url"))
            {
                return Err(misconfigured(format!(
                    "AWS's {file} file has [{title}], which AWS's tools read only as [{right}]"
                )));
            }
        }
        if let (Some((variable, _)), false) = (chosen, is_found) {
            return Err(misconfigured(format!(
                "{variable} names {name}, which ~/.aws/credentials and ~/.aws/config do not have"
            )));
        }
        let [config, credentials] =
            [config, credentials].map(|found| found.map(|(_, it)| it.clone()).unwrap_or_default());
        Ok(Self {
            variables,
            name,
            config,
            credentials,
            config_file: sections,
            credentials_file: keys,
        })
    }

    /// One of the profile's own settings.
    pub fn get(&self, name: &str) -> Option<&str> {
        let value = self.credentials.get(name).or(self.config.get(name))?;
        if value.is_empty() { None } else { Some(value) }
    }

    /// A setting of this profile, or of one that its role takes its credential from.
    pub fn in_chain(&self, setting: &str) -> Option<&str> {
        let mut name = self.name;
        // A chain with more steps than this is a circle.
        for _ in 0..self.config_file.len() + self.credentials_file.len() {
            let config = self.config_file.iter().rfind(|(title, _)| is_profile(title, name));
            let keys = self.credentials_file.iter().find(|(title, _)| title == name);
            let get =
                |wanted: &str| keys.into_iter().chain(config).find_map(|(_, it)| it.get(wanted));
            if let Some(value) = get(setting) {
                return Some(value);
            }
            name = get("role_arn").and(get("source_profile"))?;
        }
        None
    }

    /// The first of the `variables` that is set, or else the profile's setting, each with what to
    /// call it in an error.
    pub fn setting(&self, variables: &[&'a str], in_profile: &str) -> Option<(String, &str)> {
        match first_named(self.variables, variables) {
            Some((variable, value)) => Some((variable.to_owned(), value)),
            None => Some((self.called(in_profile), self.get(in_profile)?)),
        }
    }

    /// Whether a setting is `true`. Its variable is its name in capitals, after `AWS_`.
    pub fn is_on(&self, name: &str) -> bool {
        let variable = self.variables.first(&[&format!("AWS_{}", name.to_uppercase())]);
        let value = variable.or(self.get(name)).or(nested(&self.config, "s3", name));
        value.is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }

    pub fn called(&self, setting: &str) -> String {
        format!("the {setting} of the AWS profile {}", self.name)
    }

    /// The endpoint of `service`, such as `s3`, or `None` for Amazon's own.
    pub fn endpoint(&self, service: &str) -> Result<Option<Url>> {
        if self.is_on("ignore_configured_endpoint_urls") {
            return Ok(None);
        }
        let own_variable = format!("AWS_ENDPOINT_URL_{}", service.to_uppercase());
        let names = [own_variable.as_str(), "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];
        if let Some((variable, text)) = first_named(self.variables, &names) {
            return parse_endpoint(text, variable).map(Some);
        }
        if let Some(name) = self.get("services") {
            let section =
                self.config_file.iter().find(|(title, _)| is_titled(title, "services", name));
            let Some((_, services)) = section else {
                let setting = self.called("services");
                return Err(misconfigured(format!(
                    "{setting} names [services {name}], which AWS's config file does not have"
                )));
            };
            let source = format!("the endpoint_url in [services {name}]");
            if let Some(text) = nested(services, service, "endpoint_url") {
                return parse_endpoint(text, &source).map(Some);
            }
            if services.contains_key("endpoint_url") {
                return Err(misconfigured(format!("{source} must be indented under `s3 =`")));
            }
        }
        if let Some(text) = self.get("endpoint_url") {
            return parse_endpoint(text, &self.called("endpoint_url")).map(Some);
        }
        if nested(&self.config, service, "endpoint_url").is_some() {
            let setting = self.called("endpoint_url");
            return Err(misconfigured(format!(
                "{setting} is indented under `{service} =`, where only a plugin of the AWS CLI reads \
                 it; make it a setting of the profile itself"
            )));
        }
        Ok(None)
    }
}

fn first_named<'v, 'n>(variables: &'v Variables, names: &[&'n str]) -> Option<(&'n str, &'v str)> {
    names.iter().find_map(|&name| Some((name, variables.first(&[name])?)))
}

/// Whether a section of the config file is the profile `name`.
fn is_profile(title: &str, name: &str) -> bool {
    is_titled(title, "profile", name) || (title == "default" && name == "default")
}

/// Whether a section's title is `KIND NAME`, in which the name may be quoted.
fn is_titled(title: &str, kind: &str, name: &str) -> bool {
    shlex::split(title).is_some_and(|words| words == [kind, name])
}

/// A file that is there but cannot be read may be the one that names the endpoint.
fn read(variables: &Variables, variable: &str, file: &str) -> Result<Sections> {
    let given = variables.first(&[variable]).map_or(format!("~/.aws/{file}"), str::to_owned);
    let path = match (given.strip_prefix("~/"), variables.home()) {
        (Some(inside), Some(home)) => Path::new(&home).join(inside),
        (Some(_), None) => return Ok(Vec::new()),
        (None, _) => PathBuf::from(given),
    };
    let shown = path.display();
    match std::fs::read_to_string(&path) {
        Ok(text) => parse(&text)
            .map_err(|line| misconfigured(format!("{shown} is not valid at line {line}"))),
        // The home folder of a service is often one that it may not even enter.
        Err(error) if error.kind() == io::ErrorKind::NotFound || !path.exists() => Ok(Vec::new()),
        Err(error) => Err(misconfigured(format!("cannot read {shown}: {error}"))),
    }
}
