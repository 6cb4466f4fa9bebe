blueprint:
  name: "flexbid: report a battery"
  description: >-
    Sends a battery's level and power to flexbid, after each change and every 20 seconds. A sensor that is unavailable
    is left out.
  domain: automation
  homeassistant:
    min_version: 2025.4.0
  input:
    device_id:
      name: Device id
      description: Its `device_id` in flexbid's portfolio.
      selector:
        text:
    level_sensor:
      name: State of charge
      description: In per cent.
      selector:
        entity:
          filter: {domain: sensor}
    power_sensor:
      name: Power
      description: On the AC side, in W or kW.
      selector:
        entity:
          filter: {domain: sensor}
    positive_when:
      name: The power is positive when the battery is
      description: >-
        Look at the sensor while the battery covers the house. Home Assistant's energy dashboard counts discharging as
        positive, and flexbid counts charging. This automation converts it.
      selector:
        select:
          options: [discharging, charging]

mode: single
max_exceeded: silent

variables:
  flexbid_id: !input device_id
  level_sensor: !input level_sensor
  power_sensor: !input power_sensor
  positive_when: !input positive_when

triggers:
  - {trigger: state, entity_id: !input power_sensor}
  - {trigger: time_pattern, seconds: "/20"}

actions:
  - delay: 1  # At most one message a second, with the values that hold by then.
  - variables:
      level_pct: "{{ states(level_sensor) | float(none) }}"
      power_kw: >-
        {% set kw_per_unit = {'W': 0.001, 'kW': 1}.get(state_attr(power_sensor, 'unit_of_measurement')) %}
        {% set sign = 1 if positive_when == 'charging' else -1 %}
        {{ (sign * kw_per_unit * states(power_sensor) | float) | round(3)
           if kw_per_unit and is_number(states(power_sensor)) else none }}
  - condition: "{{ level_pct is number or power_kw is number }}"
  - action: mqtt.publish
    data:
      topic: >-
        flexbid/devices/{{ flexbid_id | replace('%', '%25') | replace('/', '%2F') | replace('+', '%2B')
        | replace('#', '%23') }}/state
      payload: "{{ {'level_pct': level_pct, 'power_kw': power_kw} | to_json }}"
