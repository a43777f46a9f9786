//! `flame key`.

use anyhow::Result;
use flame_wire::native::{CreateKeyRequest, Empty, Key, KeyName, NewKey};
use flame_wire::status::from_status;
use serde_json::{Value, json};

use crate::client::connect;
use crate::output::{self, Format, say};

#[derive(clap::Subcommand)]
pub enum Keys {
    /// Make a key and print it. It cannot be shown again
    Create(Create),
    /// List the keys and join tokens, without their secrets
    List {
        #[arg(short, long, value_enum, default_value_t, ignore_case = true)]
        output: Format,
    },
    /// Stop a key from working
    Revoke { id: String },
}

#[derive(clap::Args)]
pub struct Create {
    /// The tenant that it acts for
    #[arg(long, required_unless_present = "admin", value_parser = tenant_name)]
    tenant: Option<String>,
    /// It acts as the administrator
    #[arg(long, conflicts_with = "tenant")]
    admin: bool,
    /// A label for listings
    #[arg(long, default_value = "")]
    name: String,
    /// Seconds after which it stops working [default: never]
    #[arg(long, value_name = "SECONDS")]
    expires: Option<u32>,
    #[arg(short, long, value_enum, default_value_t, ignore_case = true)]
    output: Format,
}

pub fn tenant_name(text: &str) -> Result<String> {
    Ok(flame_core::check_tenant_name(text).map(|()| text.into())?)
}

fn as_json(key: &Key) -> Value {
    let tenant = Some(&key.tenant).filter(|name| !name.is_empty());
    json!({
        "id": key.id,
        "tenant": tenant,
        "name": key.name,
        "created": key.created,
        "expires": key.expires,
        "join": key.join,
    })
}

fn date(millis: u64) -> String {
    jiff::Timestamp::from_second((millis / 1000).cast_signed())
        .map(|at| at.to_string())
        .unwrap_or_default()
}

impl Keys {
    pub async fn run(self) -> Result<()> {
        let mut manager = connect(None).await?.rpc().engine();
        match self {
            Self::Create(Create {
                tenant,
                name,
                expires,
                output,
                admin: _,
            }) => {
                let lifetime_ms = expires.map(|seconds| u64::from(seconds) * 1000);
                let request = CreateKeyRequest {
                    tenant: tenant.unwrap_or_default(),
                    name,
                    lifetime_ms,
                    join: false,
                };
                let NewKey { key, secret } = manager
                    .create_key(request)
                    .await
                    .map_err(from_status)?
                    .into_inner();
                if output == Format::Table {
                    return say(secret);
                }
                let mut described = as_json(&key.unwrap_or_default());
                described["secret"] = secret.into();
                output::json(&described)
            }
            Self::List { output } => {
                let keys = manager
                    .list_keys(Empty {})
                    .await
                    .map_err(from_status)?
                    .into_inner()
                    .keys;
                if output == Format::Json {
                    return output::json(&keys.iter().map(as_json).collect::<Vec<_>>());
                }
                let row = |key: Key| {
                    let holder = match (key.join, key.tenant.is_empty()) {
                        (true, _) => "(join token)".into(),
                        (false, true) => "(administrator)".into(),
                        (false, false) => key.tenant,
                    };
                    [
                        key.id,
                        holder,
                        key.name,
                        date(key.created),
                        key.expires.map(date).unwrap_or_default(),
                    ]
                };
                output::table(
                    ["ID", "Tenant", "Name", "Created", "Expires"],
                    keys.into_iter().map(row),
                )
            }
            Self::Revoke { id } => {
                manager
                    .revoke_key(KeyName { id: id.clone() })
                    .await
                    .map_err(from_status)?;
                say(format_args!("Key <{id}> was revoked."))
            }
        }
    }
}
