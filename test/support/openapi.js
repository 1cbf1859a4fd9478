import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import Ajv from 'ajv';
import { parse } from 'yaml';

/** Bee's API description, if SKEP_BEE_OPENAPI_DIR names a folder with Swarm.yaml and SwarmCommon.yaml. */
export function beeOpenApi() {
  const folder = process.env.SKEP_BEE_OPENAPI_DIR;
  if (!folder) return null;
  const ajv = new Ajv({
    strict: false,
    validateFormats: false,
    validateSchema: false,
    allErrors: true,
    unicodeRegExp: false,
  });
  const [swarm, common] = ['Swarm.yaml', 'SwarmCommon.yaml'].map((name) =>
    parse(readFileSync(join(folder, name), 'utf8')),
  );
  ajv.addSchema(swarm, 'Swarm.yaml').addSchema(common, 'SwarmCommon.yaml');
  return {
    routes: Object.entries(swarm.paths).flatMap(([path, methods]) =>
      Object.keys(methods)
        .filter((method) => method !== 'parameters')
        .map((method) => [method.toUpperCase(), path]),
    ),

    /** What is wrong with a response, by the description. */
    problemsOf(method, path, { status, json }) {
      const described = swarm.paths[path][method.toLowerCase()].responses[status];
      if (!described) return [`status ${status} is not described`];
      const response = described.$ref
        ? common.components.responses[described.$ref.split('/').pop()]
        : described;
      const { schema } =
        Object.entries(response.content ?? {}).find(([type]) => type.includes('json'))?.[1] ?? {};
      const validate =
        schema && ajv.compile(JSON.parse(JSON.stringify(schema).replaceAll('"#/', '"SwarmCommon.yaml#/')));
      return !validate || validate(json)
        ? []
        : validate.errors.map(({ instancePath, message }) => `${instancePath} ${message}`);
    },
  };
}
