// Reads back through a device's records.
import { call } from "../api.js";

const MOST_PAGES = 10;

/**
 * Those that succeeded, oldest first, from the last for which `isFirst` holds. If that is some
 * thousands of records back, or there is none, they begin with some other.
 */
export async function recordsSince(device, isFirst) {
  const records = [];
  for (let pages = 0, page_token = ""; pages < MOST_PAGES && (page_token || !pages); pages += 1) {
    const page_size = pages ? 500 : 60;
    const request = { filter: { device }, newest_first: true, page_size, page_token };
    const page = await call("AuditService/ListRecords", request);
    for (const record of page.records.filter((each) => each.result === "REQUEST_RESULT_OK")) {
      records.unshift(record);
      if (isFirst(record)) return records;
    }
    page_token = page.next_page_token;
  }
  return records;
}
