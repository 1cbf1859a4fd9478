import { Trie } from '@ethereumjs/trie';
import { Bee, MerkleTree, Stamper } from '@ethersphere/bee-js';
import {
  Contract,
  ContractFactory,
  decodeRlp,
  encodeRlp,
  JsonRpcProvider,
  keccak256,
  MaxUint256,
  parseEther,
  Signature,
  Transaction,
  toBeHex,
  Wallet,
  ZeroAddress,
  zeroPadValue,
} from 'ethers';
import { createPublicClient, createWalletClient, http, parseAbi } from 'viem';
import { privateKeyToAccount } from 'viem/accounts';
import { beforeAll, describe, expect, test } from 'vitest';
import { onCleanup } from '../../harness/cleanup.js';
import { keyFile } from '../../harness/cluster.js';
import { DAY_AMOUNT, NodeProcess } from '../../harness/node.js';
import { DATA_V2 } from '../../harness/token.js';
import { logsBloomOf } from '../../src/api/rpc/logs-bloom.ts';
import { hex0x, seededBytes, unhex } from '../support/data.js';
import { flipByte } from '../support/streams.js';

// These tests share one node, and run in order.

const POSTAGE_ABI = [
  'function createBatch(address owner, uint256 amountPerChunk, uint8 depth, uint8 bucketDepth, bytes32 nonce, bool immutable) returns (bytes32)',
  'function topUp(bytes32 batchId, uint256 amountPerChunk)',
  'function batchOwner(bytes32 batchId) view returns (address)',
  'event BatchCreated(bytes32 indexed batchId, uint256 totalAmount, uint256 normalisedBalance, address owner, uint8 depth, uint8 bucketDepth, bool immutableFlag)',
];

let node;
let provider;
let contracts;
let admin;
let tenant;
let token;

beforeAll(async () => {
  node = await NodeProcess.start({ 'cluster-key-file': keyFile(seededBytes(32, 'admin')) });
  provider = new JsonRpcProvider(`${node.api}/rpc`);
  onCleanup(() => provider.destroy());
  contracts = await provider.send('skep_contracts', []);
  [admin, tenant] = ['admin', 'tenant'].map((name) => new Wallet(hex0x(seededBytes(32, name)), provider));
  token = new Contract(contracts.token, DATA_V2, admin);
});

const mined = async (sending) => (await sending).wait();

test('an ethers Contract on the DATAv2 ABI grants the minter role, mints, transfers, permits and burns', async () => {
  expect(Object.keys(contracts)).toEqual([
    'token',
    'postage',
    'legacyToken',
    'migrator',
    'staking',
    'chequebooks',
  ]);
  const supply = await token.totalSupply();
  await expect(token.mint(tenant.address, 1n)).rejects.toMatchObject({
    code: 'CALL_EXCEPTION',
    reason: 'Transaction signer is not a minter',
  });
  await mined(token.grantRole(await token.MINTER_ROLE(), admin.address));
  const minting = await mined(token.mint(tenant.address, parseEther('10')));
  expect([minting.status, minting.from, [...minting.logs[0].args]]).toEqual([
    1,
    admin.address,
    [ZeroAddress, tenant.address, parseEther('10')],
  ]);
  await mined(token.connect(tenant).transfer(admin.address, parseEther('1')));

  const domain = {
    name: await token.name(),
    version: '1',
    chainId: (await provider.getNetwork()).chainId,
    verifyingContract: contracts.token,
  };
  const types = {
    Permit: Object.entries({
      owner: 'address',
      spender: 'address',
      value: 'uint256',
      nonce: 'uint256',
      deadline: 'uint256',
    }).map(([name, type]) => ({ name, type })),
  };
  const permit = async (deadline) => {
    const message = {
      owner: tenant.address,
      spender: admin.address,
      value: parseEther('2'),
      nonce: await token.nonces(tenant.address),
      deadline,
    };
    const { v, r, s } = Signature.from(await tenant.signTypedData(domain, types, message));
    return mined(token.permit(tenant.address, admin.address, message.value, deadline, v, r, s));
  };
  await expect(permit(1n)).rejects.toMatchObject({ reason: 'ERC20Permit: expired deadline' });
  await permit(MaxUint256);
  await mined(token.burnFrom(tenant.address, parseEther('2')));
  await mined(token.connect(tenant).burn(parseEther('3')));

  expect([await token.balanceOf(tenant.address), (await token.totalSupply()) - supply]).toEqual([
    parseEther('4'),
    parseEther('5'),
  ]);
  expect(await token.balanceOf(tenant.address, { blockTag: minting.blockNumber })).toBe(parseEther('10'));
  const spent = await token.queryFilter(token.filters['Transfer(address,address,uint256)'](tenant.address));
  expect(spent.map(({ args }) => args.value)).toEqual(['1', '2', '3'].map(parseEther));
  await expect(token.mint(tenant.address, MaxUint256)).rejects.toMatchObject({
    revert: { name: 'Panic', args: [0x11] },
  });
});

test("a tenant funded that way buys a batch and uploads a chunk with bee-js's Stamper", async () => {
  const postage = new Contract(contracts.postage, POSTAGE_ABI, tenant);
  const { logs } = await mined(
    postage.createBatch(tenant.address, DAY_AMOUNT * 2n, 17, 16, seededBytes(32, 'salt'), true),
  );
  const { batchId } = logs.at(-1).args;
  expect(await postage.batchOwner(batchId)).toBe(tenant.address);
  await mined(
    token
      .connect(tenant)
      .transferAndCall(
        contracts.postage,
        DAY_AMOUNT << 17n,
        postage.interface.encodeFunctionData('topUp', [batchId, DAY_AMOUNT]),
      ),
  );

  const bee = new Bee(node.api);
  const chunk = await MerkleTree.root(seededBytes(4096, 'tenant data'));
  await expect(
    bee.uploadChunk(Stamper.fromBlank(admin.privateKey, batchId, 17).stamp(chunk), chunk.build()),
  ).rejects.toMatchObject({ status: 400 });
  await expect(bee.uploadChunk(batchId, chunk.build())).rejects.toMatchObject({ status: 422 });
  const { reference } = await bee.uploadChunk(
    Stamper.fromBlank(tenant.privateKey, batchId, 17).stamp(chunk),
    chunk.build(),
  );
  expect(new Uint8Array(await bee.downloadChunk(reference))).toEqual(chunk.build());

  const [listed] = await bee.getGlobalPostageBatches();
  expect([
    listed.owner.toChecksum(),
    Math.round(listed.batchTTL / 86_400),
    await bee.getPostageBatches(),
  ]).toEqual([tenant.address, 3, []]);
  const { body } = await node.call(`/batches/${batchId}`, {
    headers: { accept: 'application/octet-stream' },
  });
  expect(body).toEqual(
    unhex(
      [batchId, toBeHex(listed.value, 32), toBeHex(listed.start, 8), tenant.address, '0x10110100']
        .map((part) => part.slice(2))
        .join(''),
    ),
  );
});

test('viem reads, simulates, writes and follows', async () => {
  const transport = http(`${node.api}/rpc`, { batch: true });
  const reader = createPublicClient({ transport });
  const chain = {
    id: await reader.getChainId(),
    name: 'Skep',
    nativeCurrency: { name: 'none', symbol: 'NONE', decimals: 18 },
    rpcUrls: { default: { http: [] } },
  };
  const account = privateKeyToAccount(tenant.privateKey);
  const abi = parseAbi([
    'function transfer(address, uint256) returns (bool)',
    'function balanceOf(address) view returns (uint256)',
    'event Transfer(address indexed from, address indexed to, uint256 value)',
  ]);
  const to = hex0x(seededBytes(20, 'viem'));
  const call = { address: contracts.token, abi, account, functionName: 'transfer' };

  await expect(reader.simulateContract({ ...call, args: [to, MaxUint256] })).rejects.toThrow(
    'ERC20: transfer amount exceeds balance',
  );
  const { request, result } = await reader.simulateContract({ ...call, args: [to, 42n] });
  const hash = await createWalletClient({ account, chain, transport }).writeContract(request);
  const { status, blockNumber, blockHash } = await reader.waitForTransactionReceipt({ hash });
  expect([
    result,
    status,
    await reader.readContract({ ...call, functionName: 'balanceOf', args: [to] }),
  ]).toEqual([true, 'success', 42n]);
  expect(
    await reader.getContractEvents({ address: contracts.token, abi, args: { to }, fromBlock: 0n }),
  ).toMatchObject([{ transactionHash: hash, args: { value: 42n } }]);
  expect(await reader.getBlock({ blockHash, includeTransactions: true })).toMatchObject({
    number: blockNumber,
    transactions: [{ hash, type: 'eip1559' }],
  });
  expect([
    (await reader.getCode({ address: contracts.token })).length > 2,
    await reader.getCode({ address: to }),
  ]).toEqual([true, undefined]);
  expect((await reader.getFeeHistory({ blockCount: 2, rewardPercentiles: [50] })).reward).toEqual([
    [0n],
    [0n],
  ]);
});

test('ethers reads every block and transaction, those of commands in their own form too', async () => {
  await node.buyBatch();
  let parentHash = `0x${'00'.repeat(32)}`;
  for (let number = 0; number < (await node.status()).ledgerSize; number++) {
    const block = await provider.getBlock(number, true);
    expect(block.parentHash).toBe(parentHash);
    parentHash = block.hash;
    for (const response of block.prefetchedTransactions) {
      expect((await provider.getTransactionReceipt(response.hash)).blockHash).toBe(block.hash);
      if (response.type === 2) expect(Transaction.from(response).hash).toBe(response.hash);
    }
  }
});

describe('eth_getProof, under @ethereumjs/trie 6', () => {
  const verify = (root, key, proof) =>
    new Trie({ useKeyHashing: true }).verifyProof(unhex(root), unhex(key), proof.map(unhex));
  const balanceSlot = (holder) => keccak256(zeroPadValue(holder, 32) + '00'.repeat(32));
  const stranger = hex0x(seededBytes(20, 'stranger'));

  test("proves each block's balances against that block's stateRoot, present and absent", async () => {
    const seen = new Set();
    for (let number = 0; number < (await node.status()).ledgerSize; number++) {
      const { stateRoot } = await provider.getBlock(number);
      const { accountProof, storageHash, storageProof } = await provider.send('eth_getProof', [
        contracts.token,
        [tenant.address, stranger].map(balanceSlot),
        toBeHex(number),
      ]);
      expect(decodeRlp(await verify(stateRoot, contracts.token, accountProof))[2]).toBe(storageHash);
      for (const [index, { key, value, proof }] of storageProof.entries()) {
        const proven = await verify(storageHash, key, proof);
        const balance = await token.balanceOf([tenant.address, stranger][index], { blockTag: number });
        expect([
          proven ? BigInt(decodeRlp(proven)) : 0n,
          BigInt(value),
          BigInt(await provider.getStorage(contracts.token, key, number)),
        ]).toEqual([balance, balance, balance]);
        seen.add(balance);
      }
      expect(
        await verify(
          stateRoot,
          stranger,
          (await provider.send('eth_getProof', [stranger, [], toBeHex(number)])).accountProof,
        ),
      ).toBeNull();
    }
    expect(seen.size).toBeGreaterThan(5);
  });

  test('fails when any node is altered', async () => {
    const {
      storageHash,
      storageProof: [{ key, proof }],
    } = await provider.send('eth_getProof', [contracts.token, [balanceSlot(tenant.address)], 'latest']);
    for (const [index, proofNode] of proof.entries()) {
      await expect(
        verify(storageHash, key, proof.with(index, hex0x(flipByte(unhex(proofNode), -2)))),
      ).rejects.toThrow();
    }
  });
});

test('bad transactions get a named refusal, and leave no trace', async () => {
  const { chainId } = await provider.getNetwork();
  const nonce = Number((await node.rpc('eth_getTransactionCount', tenant.address)).result);
  const signed = (changes) => {
    const transaction = Transaction.from({
      type: 0,
      chainId,
      nonce,
      to: contracts.token,
      data: DATA_V2.encodeFunctionData('burn', [1n]),
      ...changes,
    });
    transaction.signature = tenant.signingKey.sign(transaction.unsignedHash);
    return transaction.serialized;
  };
  const order = 0xfffffffffffffffffffffffffffffffebaaedce6af48a03bbfd25e8cd0364141n;
  const fields = decodeRlp(signed());
  const highS = encodeRlp([
    ...fields.slice(0, 6),
    toBeHex(4n * chainId + 71n - BigInt(fields[6])),
    fields[7],
    toBeHex(order - BigInt(fields[8])),
  ]);
  const { stateRoot } = await node.status();
  const cases = [
    [signed({ nonce: nonce - 1 }), -32000, 'Nonce too low'],
    [signed({ nonce: nonce + 1 }), -32000, 'Nonce too high'],
    [signed({ chainId: 1n }), -32000, 'the chain id 1.'],
    [signed({ chainId: 0n }), -32000, 'no chain id'],
    [highS, -32000, 'high s'],
    [signed({ to: null }), -32000, 'Contracts cannot be deployed'],
    [signed({ value: 1n }), -32000, 'no native currency'],
    [signed({ data: '0x12345678' }), 3, 'has no function 0x12345678'],
    [
      signed({ data: DATA_V2.encodeFunctionData('burn', [MaxUint256]) }),
      3,
      'execution reverted: ERC20: burn amount exceeds balance',
    ],
    [signed().slice(0, -2), -32602, 'transaction is truncated'],
    [`0x03${signed().slice(2)}`, -32000, 'type 3'],
    ['0xzz', -32602, 'Invalid transaction'],
    [`0x${'00'.repeat(20_000)}`, -32005, 'at most 16384 bytes'],
  ];
  for (const [raw, code, cause] of cases) {
    expect((await node.rpc('eth_sendRawTransaction', raw)).error).toMatchObject({
      code,
      message: expect.stringContaining(cause),
    });
  }
  await expect(provider.broadcastTransaction(signed({ nonce: 0 }))).rejects.toMatchObject({
    code: 'NONCE_EXPIRED',
  });
  await expect(new ContractFactory([], '0x6000', tenant).deploy()).rejects.toMatchObject({
    info: { error: { message: expect.stringContaining('cannot be deployed') } },
  });
  expect((await node.status()).stateRoot).toBe(stateRoot);

  // Out of order, but close enough in time.
  const sending = [2, 1, 0].map((ahead) =>
    node.rpc('eth_sendRawTransaction', signed({ nonce: nonce + ahead })),
  );
  expect((await Promise.all(sending)).map(({ error }) => error)).toEqual([undefined, undefined, undefined]);
});

test('malformed JSON-RPC gets its error, one for each call of a batch', async () => {
  const post = async (body) =>
    (
      await node.call('/rpc', {
        method: 'POST',
        body: typeof body === 'string' ? body : JSON.stringify(body),
      })
    ).json;
  const call = (id, method, ...params) => ({ jsonrpc: '2.0', id, method, params });
  expect([
    (await post('{')).error.code,
    (await post([])).error.code,
    (await post('['.repeat(100_000))).error.code,
  ]).toEqual([-32700, -32600, -32700]);
  const replies = await post([
    call(1, 'eth_gasPrice'),
    call(2, 'constructor'),
    5,
    call(4, 'eth_getCode', 'nonsense'),
    call(5, 'eth_getStorageAt', contracts.token, '0x2', '0xffff'),
    call(6, 'eth_getBlockByNumber', '0xffffffffffffffffff'),
    call(7, 'eth_getLogs', { topics: [[[]]] }),
    call(8, 'eth_call', null),
    { jsonrpc: '2.0', method: 'eth_gasPrice' },
  ]);
  expect(replies.map(({ id, result, error }) => [id, error?.code ?? result])).toEqual([
    [1, '0x0'],
    [2, -32601],
    [null, -32600],
    [4, -32602],
    [5, -32000],
    [6, null],
    [7, -32602],
    [8, -32602],
  ]);
  expect([node.child.stderr.includes('"level":50'), (await node.audit()).findings]).toEqual([false, []]);
});

test("bee-js tops up, dilutes and labels a batch, and reads the wallet and the batch's transaction", async () => {
  const bee = new Bee(node.api);
  const funds = async () => (await bee.getWalletBalance()).bzzBalance.toPLURBigInt();
  const before = await funds();
  const { batchID, txHash } = await node.json(`/stamps/${DAY_AMOUNT * 4n}/20`, {
    method: 'POST',
    headers: { immutable: 'false' },
  });
  await bee.topUpBatch(batchID, DAY_AMOUNT * 4n);
  await bee.diluteBatch(batchID, 22);
  await bee.updatePostageBatchLabel(batchID, 'relabelled');
  const batch = await bee.getPostageBatch(batchID);
  expect(batch).toMatchObject({
    depth: 22,
    label: 'relabelled',
    immutableFlag: false,
    amount: String(DAY_AMOUNT * 2n),
  });
  expect([batch.duration.toDays().toFixed(1), before - (await funds())]).toEqual([
    '2.0',
    (DAY_AMOUNT * 8n) << 20n,
  ]);
  expect([
    await bee.getAllPendingTransactions(),
    (await bee.getPendingTransaction(txHash)).description,
  ]).toEqual([[], 'Transferred, BatchCreated']);
});

describe('as ethereum/execution-apis has it', () => {
  const result = async (...call) => {
    const reply = await node.rpc(...call);
    return 'result' in reply ? reply.result : reply.error.code;
  };
  let block;
  let future;
  let raw;
  beforeAll(async () => {
    const { chainId } = await provider.getNetwork();
    const nonce = Number(await result('eth_getTransactionCount', admin.address, 'latest'));
    const transfer = await token.transfer.populateTransaction(tenant.address, 1n);
    raw = await Promise.all(
      [0, 1].map((ahead) => admin.signTransaction({ ...transfer, chainId, nonce: nonce + ahead })),
    );
    // The transactions of one batch share a block.
    const calls = raw.map((each, id) => ({
      jsonrpc: '2.0',
      id,
      method: 'eth_sendRawTransaction',
      params: [each],
    }));
    const [sent] = await node.json('/rpc', { method: 'POST', body: JSON.stringify(calls) });
    const { blockNumber } = await result('eth_getTransactionReceipt', sent.result);
    block = await result('eth_getBlockByNumber', blockNumber, true);
    future = toBeHex(Number(block.number) + 1000);
  });

  test('a range of logs that was not searched is an error, and never an empty list', async () => {
    const { number, hash } = block;
    const refused = [
      { fromBlock: number, toBlock: '0x0' },
      { toBlock: '0x0' },
      { fromBlock: number, toBlock: future },
      { fromBlock: future, toBlock: future },
      { fromBlock: future, toBlock: 'latest' },
      { blockHash: hash, fromBlock: number },
      { blockHash: 'latest' },
    ];
    for (const filter of refused)
      expect(await result('eth_getLogs', filter), JSON.stringify(filter)).toBe(-32602);
    const logs = await result('eth_getLogs', { fromBlock: number, toBlock: number });
    expect(logs.map(({ blockTimestamp }) => blockTimestamp)).toEqual([block.timestamp, block.timestamp]);
    expect(await result('eth_getLogs', { blockHash: hash })).toEqual(logs);
  });

  test("a block has a size, and gives its transactions and receipts by the block's number or hash", async () => {
    const { number, hash, transactions, size } = block;
    expect(transactions.map((each) => each.hash)).toEqual(raw.map(keccak256));
    const headerBytes = Number(size) - raw.reduce((sum, each) => sum + unhex(each).length, 0);
    const { entries } = await node.json(`/skep/logs/ledger/entries?from=${Number(number)}&limit=1`);
    expect(headerBytes).toBe(unhex(decodeRlp(Buffer.from(entries[0].bytes, 'base64'))[0]).length);

    const receipts = await Promise.all(
      transactions.map((each) => result('eth_getTransactionReceipt', each.hash)),
    );
    const answers = [
      ['eth_getBlockReceipts', [number], receipts],
      ['eth_getBlockReceipts', [hash], receipts],
      ['eth_getBlockReceipts', ['earliest'], []],
      ['eth_getBlockReceipts', [future], null],
      ['eth_getBlockReceipts', [keccak256(hash)], null],
      ['eth_getBlockTransactionCountByNumber', [number], '0x2'],
      ['eth_getBlockTransactionCountByHash', [hash], '0x2'],
      ['eth_getBlockTransactionCountByHash', [number], -32602],
      ['eth_getTransactionByBlockNumberAndIndex', [number, '0x1'], transactions[1]],
      ['eth_getTransactionByBlockHashAndIndex', [hash, '0x0'], transactions[0]],
      ['eth_getTransactionByBlockHashAndIndex', [hash, '0x2'], null],
      ['eth_getUncleCountByBlockHash', [hash], '0x0'],
      ['eth_getUncleCountByBlockNumber', [future], null],
    ];
    for (const [method, params, expected] of answers)
      expect(await result(method, ...params), `${method} ${params}`).toEqual(expected);
  });

  test('an id comes back as it was written, and a name that is given twice is refused', async () => {
    const post = async (body) => String((await node.call('/rpc', { method: 'POST', body })).body);
    const call = (id) => `{"jsonrpc":"2.0","id":${id},"method":"eth_gasPrice"}`;
    const reply = (id) => `{"jsonrpc":"2.0","id":${id},"result":"0x0"}`;
    const ids = ['9007199254740993', '"a"', '7'];
    expect([await post(call(ids[0])), await post(`[${ids.map(call)}]`)]).toEqual([
      reply(ids[0]),
      `[${ids.map(reply)}]`,
    ]);
    expect(JSON.parse(await post(call('1,"method":"eth_chainId"'))).error.code).toBe(-32700);
  });

  test("bloom filters are Ethereum's", async () => {
    const bloomOf = (logs) =>
      logsBloomOf(
        logs.map(({ address, topics }) => ({ address: unhex(address), topics: topics.map(unhex) })),
      );
    // The log and the filter's bits are those of the specification's test "get-dynamic-fee".
    const known = {
      address: '0x7dcd17433742f4c0ca53122ab541d0ba67fc27df',
      topics: [
        zeroPadValue('0x656d6974', 32),
        '0xf4da19d6c17928e683661a52829cf391d3dc26d581152b81ce595a1207944f09',
      ],
    };
    const bits = [708, 711, 1070, 1177, 1285, 1401, 1454, 1823, 1847];
    expect(BigInt(bloomOf([known]))).toBe(bits.reduce((all, bit) => all | (1n << BigInt(bit)), 0n));
    const receipts = await result('eth_getBlockReceipts', block.hash);
    expect([block.logsBloom, receipts[0].logsBloom]).toEqual([
      bloomOf(receipts.flatMap(({ logs }) => logs)),
      bloomOf(receipts[0].logs),
    ]);
  });

  test('a parameter that would be ignored, or read in another sense, is refused', async () => {
    const call = await token.totalSupply.populateTransaction();
    const refused = [
      ['eth_call', call, 'latest', { [contracts.token]: { stateDiff: {} } }],
      ['eth_estimateGas', call, 'latest', null, { time: '0x1' }],
      ['eth_call', { ...call, input: '0x06fdde03' }],
      ['eth_getBalance', admin.address, { blockHash: block.hash, blockNumber: '0x0' }],
      ['eth_getBlockByNumber', 'latest', 'true'],
      ['eth_feeHistory', '0x1', future, []],
      ['eth_feeHistory', -1, 'latest', []],
      ['eth_feeHistory', '0x1', 'latest', [50, 10]],
      ['eth_feeHistory', '0x1', 'latest', [101]],
    ];
    for (const request of refused) expect(await result(...request), JSON.stringify(request)).toBe(-32602);
    expect(BigInt(await result('eth_call', { ...call, input: call.data }, 'latest', {}))).toBe(
      await token.totalSupply(),
    );
    expect(await result('eth_feeHistory', 2, block.number, [10, 50])).toMatchObject({
      reward: [
        ['0x0', '0x0'],
        ['0x0', '0x0'],
      ],
    });
  });
});
