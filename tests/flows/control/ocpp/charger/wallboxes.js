// Simulated wallboxes, each with one connector and a car that takes whatever it may, up to 11 kW.
//
//     node wallboxes.js '{"url": ..., "caFile": ..., "boxes": [{"id": ..., "password": ..., "unit": "A"}]}'
//
// Each line of standard input is a command: "plug ID", "unplug ID" or "drop ID". Standard output gets a line of JSON
// with the state of all boxes ten times a second. Every message, in and out, is checked against OCPP's schemas.
const fs = require("node:fs");
const readline = require("node:readline");
const { setTimeout: sleep } = require("node:timers/promises");
const { RPCClient, createRPCError } = require("ocpp-rpc");

const RATED_W = 11000;
const VOLTS = 230;
const TICK_MS = 100;

class Wallbox {
  constructor({ url, caFile }, { id, password, unit }) {
    this.id = id;
    this.unit = unit;
    this.clockOffsetMs = 0;
    this.registerWh = 1234567;
    this.sessionWh = 0;
    this.powerW = 0;
    this.profiles = new Map();
    this.status = "Available";
    this.transactionId = null;
    this.sampleMs = 60000;
    this.sampledMs = 0;
    this.connections = 0;
    this.errors = [];
    this.queue = Promise.resolve();
    this.client = new RPCClient({
      endpoint: url,
      identity: id,
      password,
      protocols: ["ocpp1.6"],
      strictMode: true,
      reconnect: false,
      wsOpts: { ca: fs.readFileSync(caFile) },
    });
    this.client.on("strictValidationFailure", ({ method, error }) => this.errors.push(`${method}: ${error.message}`));
    this.client.on("badMessage", ({ error }) => this.errors.push(error.message));
    this.answerCalls();
  }

  get isOnline() {
    return this.client.state === RPCClient.OPEN;
  }

  now() {
    return Date.now() + this.clockOffsetMs;
  }

  timestamp() {
    return new Date(this.now()).toISOString();
  }

  answerCalls() {
    const handle = (action, answer) => this.client.handle(action, ({ params }) => answer(params));
    handle("GetConfiguration", () => ({
      configurationKey: [
        { key: "ChargingScheduleAllowedChargingRateUnit", readonly: true, value: this.unit === "A" ? "Current" : "Power" },
        { key: "ChargeProfileMaxStackLevel", readonly: true, value: "3" },
      ],
    }));
    handle("ChangeConfiguration", ({ key, value }) => {
      if (key === "MeterValueSampleInterval") this.sampleMs = 1000 * Number(value);
      return { status: value.includes("SoC") ? "Rejected" : "Accepted" };
    });
    handle("TriggerMessage", () => {
      setImmediate(() => this.sendStatus());
      return { status: "Accepted" };
    });
    handle("ClearChargingProfile", ({ id }) => ({ status: this.profiles.delete(id) ? "Accepted" : "Unknown" }));
    handle("SetChargingProfile", ({ csChargingProfiles: profile }) => {
      const watts = this.watts(profile);
      if (profile.chargingSchedule.chargingRateUnit !== this.unit || (watts > 0 && watts < 6 * 3 * VOLTS)) {
        this.errors.push(`cannot follow ${JSON.stringify(profile)}`);
        return { status: "Rejected" };
      }
      this.profiles.set(profile.chargingProfileId, profile);
      return { status: "Accepted" };
    });
    this.client.handle(() => {
      throw createRPCError("NotImplemented");
    });
  }

  watts({ chargingSchedule: schedule }) {
    const { limit, numberPhases = 3 } = schedule.chargingSchedulePeriod[0];
    return schedule.chargingRateUnit === "W" ? limit : limit * numberPhases * VOLTS;
  }

  // The valid profile with the highest stack level applies.
  profileInForce() {
    const valid = [...this.profiles.values()].filter(({ validTo }) => !validTo || Date.parse(validTo) > this.now());
    return valid.sort((a, b) => b.stackLevel - a.stackLevel)[0];
  }

  async stayConnected() {
    for (;;) {
      try {
        await this.client.connect();
        const closed = new Promise((resolve) => this.client.once("close", resolve));
        if (this.connections++ === 0) {
          const boot = { chargePointVendor: "Synthetic", chargePointModel: "Wallbox" };
          const { currentTime } = await this.client.call("BootNotification", boot);
          this.clockOffsetMs = Date.parse(currentTime) - Date.now();
          await this.sendStatus();
        }
        await closed;
      } catch {
        // The server is not there yet.
      }
      await sleep(1000);
    }
  }

  async sendStatus() {
    if (!this.isOnline) return;
    const status = { connectorId: 1, errorCode: "NoError", status: this.status };
    await this.client.call("StatusNotification", status).catch(() => {});
  }

  setStatus(status) {
    if (status === this.status) return;
    this.status = status;
    this.sendStatus();
  }

  // Messages of a transaction are delivered in order, however long the connection is down.
  deliver(action, params) {
    this.queue = this.queue.then(async () => {
      for (;;) {
        try {
          if (this.isOnline) return await this.client.call(action, params);
        } catch (error) {
          if (error.rpcErrorCode && this.isOnline) return this.errors.push(`${action}: ${error.message}`);
        }
        await sleep(TICK_MS);
      }
    });
    return this.queue;
  }

  async plug() {
    this.setStatus("Preparing");
    await this.deliver("Authorize", { idTag: "CARD" });
    const start = { connectorId: 1, idTag: "CARD", meterStart: Math.round(this.registerWh), timestamp: this.timestamp() };
    this.transactionId = (await this.deliver("StartTransaction", start)).transactionId;
  }

  async unplug() {
    const { transactionId } = this;
    this.transactionId = null;
    const stop = { transactionId, meterStop: Math.round(this.registerWh), timestamp: this.timestamp() };
    await this.deliver("StopTransaction", { ...stop, reason: "EVDisconnected" });
    this.setStatus("Available");
  }

  drop() {
    this.client.close({ force: true });
  }

  advance(milliseconds) {
    const wh = (this.powerW * milliseconds) / 3.6e6;
    this.registerWh += wh;
    this.sessionWh += wh;
    const profile = this.profileInForce();
    this.powerW = this.transactionId === null ? 0 : Math.min(RATED_W, profile ? this.watts(profile) : RATED_W);
    if (this.transactionId === null) return;
    this.setStatus(this.powerW > 0 ? "Charging" : "SuspendedEVSE");
    if (Date.now() - this.sampledMs < this.sampleMs) return;
    this.sampledMs = Date.now();
    const sampledValue = [
      { value: this.registerWh.toFixed(0) },
      ...["L1", "L2", "L3"].map((phase) => ({
        value: (this.powerW / 3).toFixed(1),
        measurand: "Power.Active.Import",
        phase,
        unit: "W",
      })),
    ];
    const meterValue = [{ timestamp: this.timestamp(), sampledValue }];
    this.deliver("MeterValues", { connectorId: 1, transactionId: this.transactionId, meterValue });
  }

  state() {
    const { status, connections, errors } = this;
    const isSteered = Boolean(this.profileInForce()?.validTo);
    const hasFallback = [...this.profiles.values()].some(({ validTo }) => !validTo);
    return { kw: this.powerW / 1000, kwh: this.sessionWh / 1000, status, connections, isSteered, hasFallback, errors };
  }
}

const settings = JSON.parse(process.argv[2]);
const boxes = new Map(settings.boxes.map((box) => [box.id, new Wallbox(settings, box)]));
boxes.forEach((box) => box.stayConnected());

let tickedMs = Date.now();
setInterval(() => {
  const milliseconds = Date.now() - tickedMs;
  tickedMs += milliseconds;
  boxes.forEach((box) => box.advance(milliseconds));
  console.log(JSON.stringify(Object.fromEntries([...boxes].map(([id, box]) => [id, box.state()]))));
}, TICK_MS);

readline
  .createInterface({ input: process.stdin })
  .on("line", (line) => {
    const [command, id] = line.split(" ");
    boxes.get(id)[command]();
  })
  .on("close", () => process.exit());
