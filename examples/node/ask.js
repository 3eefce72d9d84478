// node ask.js QUERY [REQUEST_ID], with APEX_SERVER, APEX_TOKEN and perhaps APEX_CA set.
// The client is generated from protos/ when this starts.

import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

import grpc from "@grpc/grpc-js";
import loader from "@grpc/proto-loader";

// After these errors, the answer may have been paid for. The same request id fetches it.
const UNKNOWN_OUTCOME = ["CANCELLED", "DEADLINE_EXCEEDED", "RESOURCE_EXHAUSTED", "UNAVAILABLE"];

const [text, requestId = randomUUID()] = process.argv.slice(2);
const { APEX_SERVER: server, APEX_TOKEN: token, APEX_CA: ca } = process.env;
if (!text || !server || !token) {
  console.error("Set APEX_SERVER and APEX_TOKEN, and give a query.");
  process.exit(2);
}

const contracts = loader.loadSync("apexdp/v1/analyzer.proto", {
  includeDirs: [fileURLToPath(new URL("../../protos", import.meta.url))],
  defaults: true,
  enums: String,
  longs: Number,
  oneofs: true,
});
const { AnalyzerService } = grpc.loadPackageDefinition(contracts).apexdp.v1;

// A token goes to another machine only over TLS.
const plain = !ca && /^(localhost|127\.0\.0\.1|\[::1\]):\d+$/.test(server);
const credentials = plain
  ? grpc.credentials.createInsecure()
  : grpc.credentials.createSsl(ca ? readFileSync(ca) : null);
const analyzer = new AnalyzerService(server, credentials, {
  "grpc.enable_http_proxy": 0,
  // With gRPC's default of 4 MiB, a large answer would be paid for and then dropped.
  "grpc.max_receive_message_length": 128 * 2 ** 20,
});
const metadata = new grpc.Metadata();
metadata.set("authorization", `Bearer ${token}`);

// A Value has at most one field, which `kind` names. With none, it is NULL.
const plainValue = (value) => (value.kind ? value[value.kind] : null);
const plainInterval = ({ low, high }) => (low ? [plainValue(low), plainValue(high)] : null);

const request = { text, requestId, largeReply: true };
analyzer.ask(request, metadata, { deadline: Date.now() + 330_000 }, (error, reply) => {
  analyzer.close();
  if (error) {
    console.error(`${grpc.status[error.code]}: ${error.details}`);
    if (UNKNOWN_OUTCOME.includes(grpc.status[error.code])) {
      console.error(`Ask again with the request id ${requestId} to pay at most once.`);
    }
    process.exitCode = error.code === grpc.status.INVALID_ARGUMENT ? 2 : 1;
  } else if (reply.denial) {
    console.log(JSON.stringify({ denied: reply.denial, remaining: reply.budget.remaining }));
    process.exitCode = 3;
  } else {
    const bins = reply.answer.bins.map(({ label, value }) => ({ label, value }));
    const rows = reply.answer.rows.map(({ cells }) => cells.map(plainValue));
    const intervals = reply.answer.intervals.map(({ cells }) => cells.map(plainInterval));
    const { columns, notes, epsilon } = reply.answer;
    const { remaining } = reply.budget;
    console.log(JSON.stringify({ columns, rows, intervals, notes, bins, epsilon, remaining }));
  }
});
