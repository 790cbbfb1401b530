// Microsoft's Node SDK against `drivelift serve`. The container's name is the first argument.

const assert = require("node:assert/strict");
const { randomBytes } = require("node:crypto");
const { BlobServiceClient } = require("@azure/storage-blob");

async function main() {
  const settings = `DefaultEndpointsProtocol=http;${process.env.AZURE_STORAGE_CONNECTION_STRING}`;
  const service = BlobServiceClient.fromConnectionString(settings);
  const box = service.getContainerClient(process.argv[2]);
  await box.create();
  assert.equal((await service.getAccountInfo()).isHierarchicalNamespaceEnabled, false);

  const [short, long, copy] = ["short é", "long", "copy"].map((name) => box.getBlockBlobClient(name));
  const data = randomBytes(3 << 20);
  await short.upload("short", 5, { metadata: { colour: "red" } });
  await long.uploadData(data, { blockSize: 1 << 20, maxSingleShotSize: 0 });
  assert.ok((await long.downloadToBuffer()).equals(data));

  await copy.syncCopyFromURL(long.url);
  assert.ok((await copy.downloadToBuffer()).equals(data));
  const copied = await (await copy.beginCopyFromURL(short.url)).pollUntilDone();
  assert.equal(copied.copyStatus, "success");

  await copy.setHTTPHeaders({ blobContentType: "text/plain", blobCacheControl: "no-store" });
  const found = await copy.getProperties();
  assert.deepEqual([found.contentType, found.cacheControl, found.metadata], ["text/plain", "no-store", { colour: "red" }]);

  await long.delete();
  assert.equal(await long.exists(), false);
  await assert.rejects(long.delete(), { statusCode: 404, code: "BlobNotFound" });
  const batch = await service.getBlobBatchClient().deleteBlobs([short, long]);
  assert.deepEqual(batch.subResponses.map((reply) => reply.status), [202, 404]);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
