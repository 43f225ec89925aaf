// Sets a value and reads it back from the log, with nothing but the .proto files:
//   npm install && node example.js 127.0.0.1:50051
import { randomUUID } from "node:crypto";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";

const protos = fileURLToPath(new URL("../../proto", import.meta.url));
const { crtbench } = grpc.loadPackageDefinition(
  protoLoader.loadSync(["crtbench/stv6888/v1/stv6888.proto", "crtbench/v1/audit_service.proto"], {
    includeDirs: [protos],
    enums: String,
    longs: String,
  }),
);

async function call(Service, method, request) {
  const client = new Service(
    process.argv[2] ?? "127.0.0.1:50051",
    grpc.credentials.createInsecure(),
  );
  try {
    return await promisify(client[method]).call(client, request, { deadline: Date.now() + 10_000 });
  } finally {
    client.close();
  }
}

await call(crtbench.stv6888.v1.Stv6888Service, "set", {
  device: "stv6888",
  settings: { vSize: 70 },
  // With an id, the request is safe to repeat if its reply is lost.
  options: { requestId: randomUUID(), reason: "the Node example" },
});

const { records } = await call(crtbench.v1.AuditService, "listRecords", {
  filter: { device: "stv6888", field: "v_size" },
  newestFirst: true,
  pageSize: 1,
});
for (const { bytes, outcome } of records[0].writes) {
  console.log(`record ${records[0].seq}: ${bytes.toString("hex")} ${outcome}`);
}
