//! The body of an order for an Azure import: a PUT of `Microsoft.DataBox/jobs/NAME`.

use std::collections::BTreeMap;

use manifest_core::{DriveId, Md5};
use serde_json::{Value, json};

/// The version of the API that takes it.
pub const API_VERSION: &str = "2025-07-01";
/// The most disks that one order takes.
pub const MAX_DISKS: usize = 10;
/// Starts each value that only the user knows.
pub const MARK: &str = "FILL IN";

/// What an order says of one disk.
#[derive(Debug)]
pub struct OrderedDisk {
    /// Its serial number.
    pub id: DriveId,
    /// The path of its manifest, from its top.
    pub manifest_path: String,
    /// The MD5 of that.
    pub manifest_md5: Md5,
}

/// The disks' ids must differ.
pub fn order_for(disks: &[OrderedDisk]) -> Value {
    let blank = |what: &str| format!("{MARK}: {what}");
    let describe = |disk: &OrderedDisk| {
        json!({
            "manifestFile": disk.manifest_path,
            "manifestHash": disk.manifest_md5.to_string(),
            "bitLockerKey": blank("this disk's numerical BitLocker password"),
        })
    };
    let disks = BTreeMap::from_iter(disks.iter().map(|disk| (disk.id.as_str(), describe(disk))));
    let account =
        "/subscriptions/ID/resourceGroups/GROUP/providers/Microsoft.Storage/storageAccounts/NAME";
    json!({
        "location": blank("the storage account's region, such as westeurope"),
        "sku": { "name": "DataBoxCustomerDisk" },
        "properties": {
            "transferType": "ImportToAzure",
            "details": {
                "jobDetailsType": "DataBoxCustomerDisk",
                "contactDetails": {
                    "contactName": blank("your name"),
                    "phone": blank("your telephone number"),
                    "emailList": [blank("your email address")],
                },
                "shippingAddress": {
                    "streetAddress1": blank("the street to return the disks to"),
                    "city": blank("the city"),
                    "postalCode": blank("the postal code"),
                    "country": blank("the country's two letters"),
                },
                "dataImportDetails": [{
                    "accountDetails": {
                        "dataAccountType": "StorageAccount",
                        "storageAccountId": blank(account),
                    },
                }],
                "returnToCustomerPackageDetails": {
                    "carrierName": blank("the carrier that returns the disks"),
                    "carrierAccountNumber": blank("your account with that carrier"),
                },
                "importDiskDetailsCollection": disks,
            },
        },
    })
}
