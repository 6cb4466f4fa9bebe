blueprint:
  name: "flexbid: report the meter"
  description: >-
    Sends the power at the grid connection, and that of the PV, to flexbid, after each change and every 20 seconds. A
    sensor that is unavailable is left out.
  domain: automation
  homeassistant:
    min_version: 2025.4.0
  input:
    home_id:
      name: Home id
      description: Its `home_id` in flexbid's portfolio.
      selector:
        text:
    grid_sensor:
      name: Power at the grid connection
      description: Of the whole home with its devices, in W or kW.
      selector:
        entity:
          filter: {domain: sensor}
    positive_when:
      name: That power is positive when the home is
      description: flexbid counts import as positive. This automation converts it.
      selector:
        select:
          options: [importing, exporting]
    pv_sensor:
      name: PV power
      description: Positive when producing, in W or kW. Leave it empty if there is none.
      default: ""
      selector:
        entity:
          filter: {domain: sensor}

mode: single
max_exceeded: silent

variables:
  flexbid_id: !input home_id
  grid_sensor: !input grid_sensor
  positive_when: !input positive_when
  pv_sensor: !input pv_sensor

triggers:
  - {trigger: state, entity_id: !input grid_sensor}
  - {trigger: time_pattern, seconds: "/20"}

actions:
  - delay: 1  # At most one message a second, with the values that hold by then.
  - variables:
      power_kw: >-
        {% set kw_per_unit = {'W': 0.001, 'kW': 1}.get(state_attr(grid_sensor, 'unit_of_measurement')) %}
        {% set sign = 1 if positive_when == 'importing' else -1 %}
        {{ (sign * kw_per_unit * states(grid_sensor) | float) | round(3)
           if kw_per_unit and is_number(states(grid_sensor)) else none }}
      pv_kw: >-
        {% set kw_per_unit = pv_sensor and {'W': 0.001, 'kW': 1}.get(state_attr(pv_sensor, 'unit_of_measurement')) %}
        {{ (kw_per_unit * states(pv_sensor) | float) | round(3)
           if kw_per_unit and is_number(states(pv_sensor)) else none }}
  - condition: "{{ power_kw is number or pv_kw is number }}"
  - action: mqtt.publish
    data:
      topic: >-
        flexbid/homes/{{ flexbid_id | replace('%', '%25') | replace('/', '%2F') | replace('+', '%2B')
        | replace('#', '%23') }}/meter
      payload: "{{ {'power_kw': power_kw, 'pv_kw': pv_kw} | to_json }}"
