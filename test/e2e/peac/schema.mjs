// Checks the JSON on standard input against the schema that the argument names.
import { readFileSync } from "node:fs";
import * as schemas from "@peac/schema";

for (const document of JSON.parse(readFileSync(0, "utf8"))) {
  console.log(schemas[process.argv[2]].safeParse(document).success);
}
