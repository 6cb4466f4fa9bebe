blueprint:
  name: "flexbid: follow setpoints"
  description: >-
    Runs a battery at the power that flexbid sends, and returns it to its own rule when the setpoints stop, when a write
    fails, and after a restart of Home Assistant.
  domain: automation
  homeassistant:
    min_version: 2025.4.0
  input:
    device_id:
      name: Device id
      description: Its `device_id` in flexbid's portfolio.
      selector:
        text:
    set_power:
      name: Set the power
      description: >-
        Actions that force the battery to a power. They can use `charge_w` and `discharge_w`, which are never negative,
        or `power_kw`, which is **positive when charging**. Zero means standing still.
      selector:
        action:
    own_rule:
      name: Return to its own rule
      description: Actions that end the forced power, for example by selecting the self-consumption mode.
      selector:
        action:
    is_forced:
      name: The power is forced
      description: >-
        Conditions that hold while the battery is in a mode that "Set the power" selects. While they hold and there is
        no valid setpoint, the battery is returned to its own rule, every ten seconds until that succeeds.
      selector:
        condition:
    longest_seconds:
      name: Longest setpoint
      description: No setpoint is followed for longer, even if the two clocks differ.
      default: 300
      selector:
        number:
          min: 10
          max: 2700
          unit_of_measurement: s
          mode: box

# One run lasts as long as setpoints keep coming, and other triggers are ignored meanwhile. Any error ends the run, also
# those that `continue_on_error` lets through. The watchdog then finds the battery forced, and releases it.
mode: single
max_exceeded: silent

trigger_variables:
  flexbid_id: !input device_id
  topic: >-
    flexbid/devices/{{ flexbid_id | replace('%', '%25') | replace('/', '%2F') | replace('+', '%2B')
    | replace('#', '%23') }}/setpoint

variables:
  longest_seconds: !input longest_seconds

triggers:
  - {id: setpoint, trigger: mqtt, topic: "{{ topic }}"}
  - {id: watchdog, trigger: homeassistant, event: start}
  - {id: watchdog, trigger: time_pattern, seconds: "/10"}

conditions:
  - or:
      - {condition: trigger, id: setpoint}
      - and: !input is_forced

actions:
  - variables:
      setpoint: "{{ trigger.payload_json | default(none) }}"
  - repeat:
      while: >-
        {{ setpoint is mapping and setpoint.get('power_kw') is number
           and as_timestamp(setpoint.get('valid_until'), 0) > as_timestamp(now()) }}
      sequence:
        - variables:
            power_kw: "{{ setpoint.power_kw }}"
            charge_w: "{{ ([setpoint.power_kw, 0] | max * 1000) | round | int }}"
            discharge_w: "{{ ([-setpoint.power_kw, 0] | max * 1000) | round | int }}"
        - sequence: !input set_power
        - wait_for_trigger:
            - {trigger: mqtt, topic: "{{ topic }}"}
          timeout: >-
            {{ [[as_timestamp(setpoint.valid_until) - as_timestamp(now()), 0] | max, longest_seconds] | min | round(1) }}
        - variables:
            setpoint: "{{ wait.trigger.payload_json | default(none) if wait.trigger else none }}"
  - sequence: !input own_rule
